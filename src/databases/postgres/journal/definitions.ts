import { OWN_PREFIX } from '../../../schema/table';
import { JOURNAL_FORMAT, OPEN_LAYER } from '../../shared/journal';
import { LOCK } from '../advisory-locks';
import { TEXT_SETTINGS } from '../settings';
import { text } from '../values';

/** A run holds this, with its id, until its tracker is first used. */
export const IDLE_LOCK = LOCK + 1;

/** Settings that the trigger reads. A connection's writes belong to the run that `RUN` names. */
export const RUN = `${OWN_PREFIX}.run`;
/** With a run's id, the channel that its connections listen on. `RESET ALL` leaves that. */
export const RUN_CHANNEL = `${OWN_PREFIX}_run_`;
/** During an undo the run is 0, and the trigger only counts rows, to show a cascade. The second is a pattern of oids. */
export const ROWS_SEEN = `${OWN_PREFIX}.seen`;
// The triggers that format 1 has left in databases read it under this name.
export const UNCOUNTED_UPDATES = `${OWN_PREFIX}.lenient`;

/** The journal's tables and function, in one schema. */
export class JournalObjects {
  readonly format: string;
  readonly runs: string;
  readonly journal: string;
  readonly record: string;

  /** `schema` is quoted as far as it needs to be. */
  constructor(readonly schema: string) {
    this.format = `${schema}.${OWN_PREFIX}_format`;
    this.runs = `${schema}.${OWN_PREFIX}_runs`;
    this.journal = `${schema}.${OWN_PREFIX}_journal`;
    this.record = `${schema}.${OWN_PREFIX}_record`;
  }

  get functionBody(): string {
    const { runs, journal } = this;
    // A run is live while its lock is held, which is when it cannot be had.
    return `
      DECLARE mark text := current_setting('${RUN}', true); owner int := nullif(mark, '');
      BEGIN
        IF mark = '' THEN
          SELECT substr(channel, ${RUN_CHANNEL.length + 1}) INTO owner FROM pg_listening_channels() channel WHERE channel ~ '^${RUN_CHANNEL}[0-9]+$';
        END IF;
        IF owner IS NULL THEN
          SELECT id INTO owner FROM ${runs} WHERE everyone AND NOT pg_try_advisory_xact_lock_shared(${LOCK}, id)
          ORDER BY pg_try_advisory_xact_lock_shared(${IDLE_LOCK}, id) DESC, id LIMIT 1;
          IF NOT FOUND THEN RETURN NULL; END IF;
        END IF;
        IF owner = 0 THEN
          IF TG_OP <> 'UPDATE' OR TG_RELID::text !~ current_setting('${UNCOUNTED_UPDATES}') THEN
            PERFORM set_config('${ROWS_SEEN}', (current_setting('${ROWS_SEEN}')::int8 + 1)::text, true);
          END IF;
        ELSIF TG_OP = 'TRUNCATE' THEN
          IF row_security_active(TG_RELID) AND pg_relation_size(TG_RELID) > 0 THEN
            RAISE insufficient_privilege USING SCHEMA = '${OWN_PREFIX}', MESSAGE =
              format('TRUNCATE would remove rows of "%s" that row security hides from trackChanges', TG_TABLE_NAME);
          END IF;
          EXECUTE format('INSERT INTO %s (run, relation, action, earlier) SELECT $1, $2, ''D'', (tidy_row.*)::text FROM ONLY %s tidy_row',
            ${text(journal)}, TG_RELID::regclass) USING owner, TG_RELID;
        ELSIF TG_OP = 'DELETE' THEN
          INSERT INTO ${journal} (run, relation, action, earlier) VALUES (owner, TG_RELID, 'D', OLD::text);
        ELSE
          INSERT INTO ${journal} (run, relation, action, earlier, later, place)
          VALUES (owner, TG_RELID, left(TG_OP, 1), OLD::text, NEW::text, NEW.ctid);
        END IF;
        RETURN NULL;
      END`;
  }

  /** A server under test may connect as a role that has no rights on the journal. */
  get functionDefinition(): string {
    return `CREATE OR REPLACE FUNCTION ${this.record}() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
      SET search_path = pg_catalog, pg_temp ${TEXT_SETTINGS.map((setting) => `SET ${setting}`).join(' ')} AS ${text(this.functionBody)}`;
  }

  get replicaIdentity(): string {
    return `ALTER TABLE ${this.journal} REPLICA IDENTITY FULL`;
  }

  /** Makes the tables that are missing. */
  tableDefinitions(kind: 'TABLE' | 'UNLOGGED TABLE'): string[] {
    const { format, runs, journal } = this;
    return [
      `CREATE ${kind} IF NOT EXISTS ${format} (version int)`,
      `INSERT INTO ${format} SELECT ${JOURNAL_FORMAT} WHERE NOT EXISTS (SELECT FROM ${format})`,
      `CREATE ${kind} IF NOT EXISTS ${runs} (id int PRIMARY KEY, everyone boolean NOT NULL, ignored text NOT NULL)`,
      // `earlier` and `later` are the row as text. An action of X stands for rows that cannot be put back.
      `CREATE ${kind} IF NOT EXISTS ${journal} (id int8 GENERATED ALWAYS AS IDENTITY, run int NOT NULL, layer int NOT NULL DEFAULT ${OPEN_LAYER},
        relation oid NOT NULL, action text NOT NULL, earlier text, later text, place tid)`,
      `CREATE INDEX IF NOT EXISTS ${OWN_PREFIX}_journal_run_layer_idx ON ${journal} (run, layer)`,
      this.replicaIdentity,
    ];
  }

  /** A condition that holds in any snapshot. It is null for a role that may not look, as after `SET ROLE`. */
  get exist(): string {
    const tables = [this.format, this.runs, this.journal].map((name) => `to_regclass(${text(name)})`);
    return `CASE WHEN has_schema_privilege(to_regnamespace(${text(this.schema)}), 'USAGE') IS NOT FALSE
      THEN num_nulls(${tables.join(', ')}, to_regproc(${text(this.record)})) = 0 END`;
  }

  /** The function takes its triggers with it, and so waits for every transaction that has written. */
  get triggerRemoval(): string {
    return `DROP FUNCTION IF EXISTS ${this.record} CASCADE`;
  }

  get tableRemoval(): string[] {
    const drop = `DROP TABLE IF EXISTS ${this.journal}, ${this.runs}, ${this.format}`;
    return this.schema === OWN_PREFIX ? [drop, `DROP SCHEMA ${OWN_PREFIX}`] : [drop];
  }
}
