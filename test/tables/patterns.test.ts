import { DataTypes } from 'sequelize';
import { expect, it } from 'vitest';
import {
  dumpFixtures,
  resetDatabase,
  snapshotDatabase,
  trackChanges,
  trackCreated,
  trackInTransaction,
} from '../../src';
import {
  collectWarnings,
  failureOf,
  folderWith,
  onEachDatabase,
  onePerFamily,
  openDatabase,
} from '../support/databases';

const NAMES = ['jars', 'jars_audit', 'lids_audit'];
// With this flag, `test` would fail on every other name.
const AUDIT = /_audit$/g;

onEachDatabase((target) => {
  async function open(options) {
    const database = await openDatabase(target, options);
    const models = NAMES.map((name) =>
      database.db.define(name, { note: DataTypes.STRING }, { freezeTableName: true, timestamps: false }),
    );
    await database.db.sync();
    return {
      ...database,
      async fill() {
        for (const model of models) await model.create();
      },
      counts: () => Promise.all(models.map((model) => model.count())),
    };
  }

  it.each([
    ['trackCreated', trackCreated, { verify: 'each' }, [0, 1, 1]],
    ['trackCreated through hooks', trackCreated, { via: 'hooks' }, [0, 1, 1]],
    ['trackChanges', trackChanges, { verify: 'each' }, [0, 1, 1]],
    ['trackInTransaction', trackInTransaction, { verify: 'each' }, [0, 0, 0]],
  ])('%s ignores the tables that a pattern finds', async (_, track, options, left) => {
    const warnings = collectWarnings();
    const { db, fill, counts, stopLater } = await open();
    const clean = stopLater(track(db, { ...options, ignore: [AUDIT, /^not_yet/] }));
    await fill();
    await clean();
    expect([await counts(), warnings]).toEqual([left, []]);
  });

  it('a snapshot, a dump and a reset take patterns too', async () => {
    const { db, fill, counts } = await open();
    const snapshot = await snapshotDatabase(db, { ignore: [AUDIT] });
    await fill();
    expect((await snapshot.changes()).map(({ table }) => table)).toEqual(['jars']);
    const dumped = await dumpFixtures(db, folderWith(), { tables: [/^jars/, 'jars'] });
    expect(dumped.map(({ table }) => table)).toEqual(['jars', 'jars_audit']);
    await resetDatabase(db, { except: ['/_AUDIT$/i'] });
    expect(await counts()).toEqual([0, 1, 1]);
  });

  it('a reset refuses a pattern that spares nothing', async () => {
    const { db, fill, counts } = await open();
    await fill();
    expect(await failureOf(resetDatabase(db, { except: [/_adit$/] }))).toMatchObject({
      code: 'UNKNOWN_TARGET',
      message: expect.stringContaining('/_adit$/'),
    });
    expect(await counts()).toEqual([1, 1, 1]);
  });

  it("a reset and a dump pass over the history that the instance's settings name", async () => {
    const warnings = collectWarnings();
    const { db, fill, counts } = await open({
      migrationStorageTableName: 'jars_audit',
      seederStorageTableName: 'lids_audit',
    });
    await fill();
    expect(await dumpFixtures(db, folderWith(), { tables: [/./] })).toHaveLength(1);
    await resetDatabase(db);
    expect(await counts()).toEqual([0, 1, 1]);
    expect(warnings).toEqual([expect.stringContaining('"lids_audit" still marks')]);
  });
}, onePerFamily);
