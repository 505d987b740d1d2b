import type { Sequelize } from 'sequelize';
import { messageOf, warn } from '../errors';
import type { Catalogue } from '../schema/catalogue';
import type { Table } from '../schema/table';
import { internals } from '../sequelize/internals';
import { type CliEnvironment, readCliEnvironments } from '../sequelize/sequelize-cli';
import type { TableName } from '../sql/statements';

type Kind = 'migration' | 'seeder';

const DEFAULT_NAMES = { migration: 'SequelizeMeta', seeder: 'SequelizeData' };

/** The tables in which sequelize-cli notes the migrations and seeders that have run. */
export class MigrationHistory {
  private constructor(private readonly environments: CliEnvironment[]) {}

  /** sequelize-cli's `models/index.js` hands its settings to the instance. Other apps have them only in the file. */
  static async of(db: Sequelize): Promise<MigrationHistory> {
    const configured = await readCliEnvironments(process.env.NODE_ENV ?? 'test').catch((error: unknown) => {
      warn(
        'INVALID_CONFIG',
        `${messageOf(error)} If it gives the table of migrations another name than SequelizeMeta, that table is taken for data.`,
      );
      return [];
    });
    const own = internals(db).options as CliEnvironment;
    return new MigrationHistory(own.migrationStorageTableName ? [own, ...configured] : [...configured, own]);
  }

  /** Where the current environment notes its migrations. */
  get migrationTable(): TableName {
    const { migrationStorageTableName: name, migrationStorageTableSchema: schema } =
      this.environments[0] ?? {};
    return { schema, name: name ?? DEFAULT_NAMES.migration };
  }

  /** Under any environment's name, since it is not known which of them this database belongs to. */
  holds(kind: Kind, { schema, name }: Table): boolean {
    return [{}, ...this.environments].some((settings: CliEnvironment) => {
      const wanted = settings[`${kind}StorageTableName`] ?? DEFAULT_NAMES[kind];
      const within = settings[`${kind}StorageTableSchema`];
      // Without real schemas, Sequelize makes one part of the name.
      const expected = within === undefined || within === schema ? wanted : `${within}.${wanted}`;
      return expected.toLowerCase() === name.toLowerCase();
    });
  }

  /** The tables that hold the app's data: not these, nor those of extensions. */
  dataTables({ tables }: Catalogue): Table[] {
    return tables.filter(
      (table) => !table.external && !this.holds('migration', table) && !this.holds('seeder', table),
    );
  }
}
