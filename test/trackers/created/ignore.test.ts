import { DataTypes } from 'sequelize';
import { expect, it } from 'vitest';
import { trackCreated } from '../../../src';
import { failureOf, isSqlite, onEachDatabase } from '../../support/databases';
import { openJars } from './support';

onEachDatabase(
  (target) => {
    /** Writes through a view, which no catalogue lists, and returns what the clean says of that. */
    async function cleanAfterWrite(ignore) {
      const {
        db,
        clean: first,
        stopLater,
      } = await openJars(target, ['CREATE VIEW shown AS SELECT * FROM jars']);
      await first.stop();
      const Shown = db.define(
        'Showcase',
        { label: DataTypes.STRING },
        { tableName: 'shown', timestamps: false },
      );
      const clean = stopLater(trackCreated(db, { ignore: ignore(Shown), onUntracked: 'throw' }));
      await Shown.create({ label: 'a' });
      return clean;
    }

    it.each([
      ['its name', () => ['shown']],
      ['a pattern', () => [/^sho/]],
      ['its model', (model) => [model]],
      ["its model's name", () => ['Showcase']],
    ])('ignores a view by %s', async (_, ignore) => {
      const clean = await cleanAfterWrite(ignore);
      await expect(clean()).resolves.toBeUndefined();
    });

    it('reports a view that is not ignored', async () => {
      const clean = await cleanAfterWrite(() => ['log']);
      expect(await failureOf(clean())).toMatchObject({
        code: 'UNTRACKED_ROWS',
        message: expect.stringContaining('"shown"'),
      });
    });
  },
  (target) => !isSqlite(target),
);
