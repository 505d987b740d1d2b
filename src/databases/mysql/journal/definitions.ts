import { createHash } from 'node:crypto';
import { OWN_PREFIX } from '../../../schema/table';
import { JOURNAL_FORMAT, OPEN_LAYER } from '../../shared/journal';
import { quote, text } from '../values';

export const digest = (value: string): string => createHash('sha1').update(value).digest('hex').slice(0, 8);

/** The run of the entries that connections of no run have written. A run that journals everyone adopts them. */
export const OUTSIDERS = 0;
/** How many runs can journal everyone at a time. */
const LISTENERS = 8;

/** Set only on the cleaner's connection: the token of the table whose writes are not logged, or {@link EVERY_TABLE}. */
export const UNLOGGED = `@${OWN_PREFIX}_unlogged`;
export const EVERY_TABLE = "'*'";
/** Likewise, the token of the table whose new row is to have the values in {@link originalValue}. */
export const RESTORING = `@${OWN_PREFIX}_restoring`;
export const originalValue = (position: number): string => `@${OWN_PREFIX}_value_${position}`;

/** The names of one database's journal. Locks, variables and triggers are not bound to a database, so theirs carry its digest. */
export class JournalObjects {
  readonly format: string;
  readonly runs: string;
  readonly journal: string;
  /** Each table's InnoDB id, by token, so that every run and a recovery can tell a `TRUNCATE`. */
  readonly generations: string;
  readonly prefix: string;
  /** The variable in which a connection names its run. */
  readonly runVariable: string;
  readonly installLock: string;
  /** A run that journals everyone holds one of these. A trigger can ask for a lock without reading a table, which would lock rows. */
  readonly listenerLocks: string[];

  constructor(readonly schema: string) {
    const table = (name: string): string => `${quote(schema)}.${OWN_PREFIX}_${name}`;
    [this.format, this.runs, this.journal] = [table('format'), table('runs'), table('journal')];
    this.generations = table('generations');
    this.prefix = `${OWN_PREFIX}_${digest(schema)}_`;
    this.runVariable = `@${this.prefix}run`;
    this.installLock = text(`${this.prefix}install`);
    this.listenerLocks = Array.from({ length: LISTENERS }, (_, slot) => text(`${this.prefix}all_${slot}`));
  }

  /** SQL for the run that a trigger logs its write under. */
  get runOfWrite(): string {
    return `COALESCE(${this.runVariable}, ${OUTSIDERS})`;
  }

  /** The lock that a run holds while it is alive. */
  runLock(run: number | string): string {
    return `CONCAT(${text(`${this.prefix}run_`)}, ${run})`;
  }

  /**
   * An entry says that a row was there (`earlier`), that one is there now (`later`, its key alone), or both.
   * - `id` comes from UUID_SHORT(), since a counter would lock the table while a cascade is logged.
   * - `token` stands for the table. It is part of its triggers' names, so it follows a rename and ends with a drop.
   * - `step` is set for a row that a cascade was about to reach. That counts only if the write with the same `cause` is logged too.
   * - An `action` other than a write's says why the table's rows cannot be put back.
   */
  get definitions(): string[] {
    const table = (name: string, columns: string): string =>
      `CREATE TABLE IF NOT EXISTS ${name} (${columns}) ENGINE = InnoDB CHARACTER SET utf8mb4 COLLATE utf8mb4_bin`;
    return [
      table(this.format, 'version int PRIMARY KEY'),
      `INSERT INTO ${this.format} SELECT ${JOURNAL_FORMAT} FROM DUAL WHERE NOT EXISTS (SELECT 1 FROM ${this.format})`,
      table(
        this.runs,
        'id int PRIMARY KEY, everyone bool NOT NULL, in_use bool NOT NULL, ignored text NOT NULL, other_schemas text NOT NULL',
      ),
      table(
        this.generations,
        'token varchar(8) PRIMARY KEY, id text NOT NULL, shape varchar(16) NOT NULL, truncations bigint NOT NULL, excused_by int',
      ),
      table(
        this.journal,
        `run int, id bigint unsigned, layer int NOT NULL DEFAULT ${OPEN_LAYER}, token varchar(8) NOT NULL, name varchar(129) NOT NULL, ` +
          'shape varchar(16) NOT NULL, action varchar(9) NOT NULL, cause bigint unsigned, step int, earlier longblob, later longblob, PRIMARY KEY (run, id)',
      ),
    ];
  }
}
