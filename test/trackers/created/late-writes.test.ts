import { expect, it } from 'vitest';
import { trackCreated } from '../../../src';
import { openBlog, openTrackedBlog } from '../../support/blog';
import {
  collectWarnings,
  failureOf,
  isPostgres,
  isSqlite,
  onEachDatabase,
  onePerFamily,
} from '../../support/databases';

onEachDatabase((target) => {
  it.each([false, true])(
    "takes a background job's rows for the test's (in transactions: %s)",
    async (inTransactions) => {
      const { db, User, Post, clean, unchanged } = await openTrackedBlog(target, trackCreated, {
        timeout: 20_000,
      });
      for (let test = 0; test < 8; test++) {
        const { id } = await User.create({ email: 'ann@example.test' });
        const post = (transaction?) => Post.create({ title: 'late', authorId: id }, { transaction });
        const job = (async () => {
          for (let count = 0; count < 5; count++) await (inTransactions ? db.transaction(post) : post());
        })().catch((error) => expect(error.name).toMatch(/ForeignKey|Timeout/));
        for (let turn = 0; turn < test; turn++) await new Promise(setImmediate);
        await clean();
        await job;
        await unchanged();
      }
    },
  );

  it.runIf(!isSqlite(target))('removes a row that is written while stop() waits for a lock', async () => {
    const { Tag, Profile, connect, sql, clean, unchanged } = await openTrackedBlog(target, trackCreated, {
      timeout: 20_000,
    });
    const { id } = await Tag.create({ label: 'a' });
    const other = connect();
    const transaction = await other.transaction();
    await other.query(`SELECT 1 FROM tags WHERE id = ${id} FOR UPDATE`, { transaction });
    const stopping = clean.stop();
    const waiting = isPostgres(target)
      ? `SELECT 1 FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`
      : `SELECT 1 FROM information_schema.PROCESSLIST WHERE DB = DATABASE() AND INFO REGEXP '^DELETE|UPDATE$' AND ID <> CONNECTION_ID()`;
    await expect.poll(() => sql(waiting), { timeout: 15_000 }).not.toEqual([]);
    await Profile.create({});
    await transaction.commit();
    await stopping;
    await unchanged();
  });

  it('says so if a job never ends', async () => {
    const warnings = collectWarnings();
    const { Profile, clean } = await openTrackedBlog(target, trackCreated, { timeout: 1500 });
    let isOver = false;
    await Profile.create({});
    const job = (async () => {
      while (!isOver) await Profile.create({});
    })();
    await clean.stop().finally(() => (isOver = true));
    await job;
    expect(warnings).toEqual([expect.stringMatching(/^Background work was still writing/)]);
  });

  it('cleans up on db.close(), kept layers too', async () => {
    const { db, Tag, clean, unchanged } = await openTrackedBlog(target, trackCreated);
    await Tag.create({ label: 'kept' });
    await clean.keep();
    await Tag.create({ label: 'a' });
    await db.close();
    await unchanged();
    await clean.stop();
  });

  it('warns if db.close() cannot clean', async () => {
    const warnings = collectWarnings();
    const { db, User, sql } = await openTrackedBlog(target, trackCreated);
    const { id } = await User.create({ email: 'ann@example.test' });
    await sql(`UPDATE posts SET author_id = ${id}`);
    await db.close();
    expect(warnings).toEqual([expect.stringMatching(/"posts".*db\.close\(\)/)]);
  });

  it('restarts ids after an insert that was refused or rolled back', async () => {
    const { db, Tag, Profile, clean } = await openTrackedBlog(target, trackCreated, { restartIds: true });
    await failureOf(Tag.create({ label: 'standing' }));
    const transaction = await db.transaction();
    await Profile.create({}, { transaction });
    await transaction.rollback();
    await clean();
    expect([(await Tag.create({ label: 'a' })).id, (await Profile.create({})).id]).toEqual([2, 1]);
  });

  it.runIf(isPostgres(target))(
    'does not read the catalogue again after a materialized view is refreshed',
    async () => {
      const log = [];
      const { db, Tag, raw, sql, stopLater } = await openBlog(target, { logging: (line) => log.push(line) });
      await sql(
        'CREATE MATERIALIZED VIEW labels AS SELECT id, label::text FROM tags',
        'CREATE UNIQUE INDEX ON labels (id)',
      );
      const clean = stopLater(trackCreated(db, { restartIds: true }));
      const readsOfCatalogue = async (statement) => {
        await Tag.create({ label: 'a' });
        await sql(statement);
        await raw('REFRESH MATERIALIZED VIEW CONCURRENTLY labels');
        log.length = 0;
        await clean();
        return log.filter((line) => line.includes('indisprimary')).length;
      };
      expect(await readsOfCatalogue('REFRESH MATERIALIZED VIEW labels')).toBe(0);
      expect(await readsOfCatalogue('ALTER TABLE tags ADD note int')).toBe(1);
    },
  );
}, onePerFamily);
