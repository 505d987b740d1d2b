import { existsSync } from 'node:fs';
import { checkFactories } from '../factories/check-factories';
import { readCliProject } from '../sequelize/sequelize-cli';
import { importSettings } from '../support/import-module';
import { type DatabaseFlags, withDatabase } from './open-database';
import { redact, UsageError } from './terminal';

export async function printFactoryChecks(definitions: string[], flags: DatabaseFlags): Promise<void> {
  const models = flags.models ?? (await readCliProject('', false)).models;
  if (flags.url !== undefined || (flags.models === undefined && !existsSync(models)))
    throw new UsageError("check-factories needs the app's models, and uses their database. Pass --models.");
  const missing = definitions.find((path) => !existsSync(path));
  if (missing) throw new UsageError(`There is no file ${missing}.`);
  process.env.NODE_ENV ??= 'test';
  await withDatabase({ ...flags, models }, async (db) => {
    for (const path of definitions) await importSettings(path);
    const checks = await checkFactories(db);
    const width = Math.max(0, ...checks.map(({ model }) => model.length));
    for (const { model, error } of checks)
      console.log(
        `${model.padEnd(width)}  ${error ? redact(error.message).replace(/\s*\n\s*/g, ' ') : 'ok'}`,
      );
    const failed = checks.filter(({ error }) => error).length;
    console.log(`${checks.length - failed} of ${checks.length} models can be created.`);
    if (failed > 0)
      throw new Error(`${failed} ${failed === 1 ? 'model needs' : 'models need'} a definition.`);
  });
}
