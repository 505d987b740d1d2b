import type { SqlRunner } from '../../../contracts/sql-runner';
import type { CommitSteps } from '../../../contracts/under-test';
import { selectValues } from '../../../session/select-exact';
import { hasKeywords, type Statement } from '../../../sql/statements';
import { identifier } from '../../../sql/tokens';
import { quote, text } from '../values';
import type { SessionCode } from './session-code';

// Nothing sets constraints back to their own defaults. A name stands for all its bearers in a schema, and to defer
// one that cannot be deferred is an error, so all are deferred and the exceptions are named.
const NAME_IMMEDIATE_ONES = `DO $$
  DECLARE names text := (SELECT string_agg(name, ', ') FROM (
    SELECT format('%s.%I', connamespace::regnamespace, conname) AS name FROM pg_constraint
    WHERE condeferrable AND has_schema_privilege(connamespace, 'USAGE') AND NOT pg_is_other_temp_schema(connamespace)
    GROUP BY connamespace, conname HAVING NOT bool_or(condeferred)) immediate);
  BEGIN
    IF names IS NOT NULL THEN EXECUTE 'SET CONSTRAINTS ' || names || ' IMMEDIATE'; END IF;
  END $$`;

const temporary = (name: string): string => `pg_temp.${quote(name)}`;

/**
 * The table may be gone, or never have been made. A commit needs no rights, so the statement runs as the owner.
 * Where even so it cannot run, the table stays until the test ends: the app's commit would not have failed.
 */
const asOwner = (table: string, statement: string): string =>
  `DO ${text(`
    DECLARE
      earlier text := current_setting('role');
      owner name := (SELECT pg_get_userbyid(relowner) FROM pg_class WHERE oid = to_regclass(${text(table)}));
    BEGIN
      IF owner IS NULL THEN RETURN; END IF;
      IF NOT pg_has_role(owner, 'USAGE') THEN PERFORM set_config('role', owner, true); END IF;
      ${statement};
      IF current_setting('role') <> earlier THEN PERFORM set_config('role', earlier, true); END IF;
    EXCEPTION WHEN insufficient_privilege OR object_in_use THEN NULL;
    END`)}`;

/** A commit closes a cursor that is not `WITH HOLD`, if the app has not. */
export function closingCursor(statement: Statement): string[] {
  const { tokens, syntax } = statement;
  if (tokens[0]?.keyword !== 'DECLARE' || hasKeywords(statement, 'WITH HOLD')) return [];
  const name = identifier(tokens[1], syntax);
  const isOpen = `EXISTS (SELECT FROM pg_cursors WHERE name = ${text(name)} AND NOT is_holdable)`;
  return [`DO ${text(`BEGIN IF ${isOpen} THEN EXECUTE ${text(`CLOSE ${quote(name)}`)}; END IF; END`)}`];
}

export class PostgresCommit implements CommitSteps {
  mayDefer = false;
  // Once a later savepoint is released, an earlier one no longer brings back the modes from before it.
  readonly modesOutlastRollback = true;
  /** There are constraints that are `DEFERRABLE INITIALLY IMMEDIATE`. */
  hasImmediateOnes = false;
  private readonly emptiedTables = new Set<string>();

  constructor(private readonly session: SqlRunner) {}

  checkConstraints(): Promise<void> {
    return this.session.script([
      'SET CONSTRAINTS ALL IMMEDIATE',
      'SET CONSTRAINTS ALL DEFERRED',
      ...(this.hasImmediateOnes ? [NAME_IMMEDIATE_ONES] : []),
    ]);
  }

  get statements(): string[] {
    return [...this.emptiedTables].map((table) => asOwner(table, `TRUNCATE ${table} CASCADE`));
  }

  /** Of tables that a routine may be about to make. One that is there already is another's, with its own `ON COMMIT`. */
  async absent(tables: SessionCode['temporaryTables']): Promise<SessionCode['temporaryTables']> {
    if (tables.length === 0) return [];
    const found = await selectValues(
      this.session,
      tables.map(({ name }) => `to_regclass(${text(temporary(name))})::text`),
    );
    return tables.filter((_table, index) => !found[index]);
  }

  /** No catalogue shows a table's `ON COMMIT`. Returns the statements that drop those that go with their transaction. */
  noteTables(tables: SessionCode['temporaryTables']): string[] {
    for (const { name, onCommit } of tables)
      this.emptiedTables[onCommit === 'delete rows' ? 'add' : 'delete'](temporary(name));
    return tables
      .filter(({ onCommit }) => onCommit === 'drop')
      .map(({ name }) => asOwner(temporary(name), `DROP TABLE ${temporary(name)} CASCADE`));
  }
}
