import type { Sequelize } from 'sequelize';
import type { SqlRunner } from '../../../contracts/sql-runner';
import type { Routine } from '../../../schema/hidden-writes';
import { OWN_PREFIX } from '../../../schema/table';
import { type CodeScan, scanCode, scanTokens } from '../../../sql/scan-code';
import type { Statement, TableName } from '../../../sql/statements';
import { getOrCreate, groupBy } from '../../../support/collections';
import { readRoutinesOf, ROUTINE_STATEMENTS } from '../routines';
import { statementCounts } from '../table-generations';
import { text } from '../values';
import { CURRENT_DATABASE } from './leftovers';

/** A trigger goes by the name of its table. */
export interface Program extends Omit<Routine, 'kind'> {
  kind: Routine['kind'] | 'trigger';
}

type ByName = Map<string, Program[]>;

interface Reading {
  version: string;
  programs: ByName;
}

const CHANGING_STATEMENTS = [
  ...ROUTINE_STATEMENTS,
  'create_trigger',
  'drop_trigger',
  'rename_table',
  'alter_table',
];

/** By database, for as long as the server has counted no statement that could change them. */
const known = new WeakMap<Sequelize, Map<string, Reading>>();
const scans = new WeakMap<Statement | Program, CodeScan>();

async function readPrograms(session: SqlRunner, schema: string): Promise<ByName> {
  const triggers = await session.rows<Program>(`
    SELECT 'trigger' AS kind, TRIGGER_SCHEMA AS \`schema\`, EVENT_OBJECT_TABLE AS name, CAST(ACTION_STATEMENT AS CHAR) AS body
    FROM information_schema.TRIGGERS
    WHERE EVENT_OBJECT_SCHEMA = ${text(schema)} AND LEFT(TRIGGER_NAME, ${OWN_PREFIX.length}) <> '${OWN_PREFIX}'`);
  const routines = await readRoutinesOf(session, text(schema));
  return groupBy([...triggers, ...routines], ({ name }) => name.toLowerCase());
}

/** Finds the triggers, routines and views that one test's statements may set off. */
export class StoredCode {
  private version: string | undefined;
  private inUse: string | undefined;

  constructor(private readonly session: SqlRunner) {}

  /** The database in use, or another connection's DDL, may have changed what names mean. */
  doubt(): void {
    this.version = this.inUse = undefined;
  }

  private async named({ schema, name }: TableName): Promise<Program[]> {
    const { session } = this;
    const version = (this.version ??= await statementCounts(session, CHANGING_STATEMENTS));
    const database = schema ?? (this.inUse ??= (await session.value(CURRENT_DATABASE)) ?? '');
    const bySchema = getOrCreate(known, session.db, () => new Map<string, Reading>());
    if (bySchema.get(database)?.version !== version)
      bySchema.set(database, { version, programs: await readPrograms(session, database) });
    return bySchema.get(database)?.programs.get(name.toLowerCase()) ?? [];
  }

  async reachedBy(statement: Statement): Promise<Program[]> {
    const reached = new Set<Program>();
    const visit = async (scan: CodeScan, home: string | undefined, isWritten: boolean): Promise<void> => {
      const written = [...scan.writes.map(({ table }) => table), ...(isWritten ? scan.relations : [])];
      for (const name of [...written, ...scan.calls, ...scan.relations]) {
        const writes = written.includes(name);
        for (const program of await this.named({ name: name.name, schema: name.schema ?? home })) {
          if (reached.has(program) || (program.kind === 'trigger' && !writes)) continue;
          reached.add(program);
          const inner = getOrCreate(scans, program, () => scanCode(program.body ?? '', 'mysql'));
          await visit(inner, program.schema, writes && program.kind === 'view');
        }
      }
    };
    const scan = getOrCreate(scans, statement, () => scanTokens(statement, statement.tokens));
    // An update or a delete may write to any table that it joins.
    await visit(scan, undefined, statement.kind === 'update' || statement.kind === 'delete');
    return [...reached];
  }
}
