import { databaseOf } from '../../databases';
import type { Effect, Write } from '../../databases/shared/capture';
import type { InstanceState } from '../../instance/state';
import { identifyingColumns, writableColumns } from '../../schema/table';
import type { Request, Response } from '../../sequelize/driver';
import { keyIn } from '../../session/key-conditions';
import { selectExact } from '../../session/select-exact';
import type { Session } from '../../session/session';
import { insertClauses } from '../../sql/clauses';
import { isWrite, type Statement } from '../../sql/statements';

/** Does a write again, after another transaction's rollback has taken it along. */
export type Replay = () => Promise<unknown>;

async function insertAgain(session: Session, { table, inserted = [] }: Effect): Promise<string[]> {
  if (inserted.length === 0) return [];
  const { dialect } = session;
  const columns = writableColumns(table);
  const rows =
    table.key.length > 0
      ? await selectExact(
          session,
          columns,
          `${table.from} WHERE ${keyIn(dialect, identifyingColumns(table), inserted)}`,
        )
      : inserted;
  return [
    dialect.inserting.statement(
      table,
      columns,
      rows.map((row) => columns.map((column, index) => dialect.values.literal(column, row[index] ?? null))),
    ),
  ];
}

/** Whether it writes only to tables without transactions, where to repeat it would be to do it twice. */
async function isBeyondRollback(
  session: Session,
  { catalogues }: InstanceState,
  statements: Statement[],
): Promise<boolean> {
  if (!session.dialect.transactions.underTest.leftRows || !statements.every(isWrite)) return false;
  const catalogue = await catalogues.get(session);
  return statements.every(({ table }) => table && catalogue.likeliest(table)?.engineWithoutRollback);
}

/** Sends a write, and notes how to repeat it. An insert is repeated with the values that it stored: the app holds its ids. */
export async function sendRepeatably(
  session: Session,
  instance: InstanceState,
  request: Request,
  statements: Statement[],
): Promise<[Response, Replay | undefined]> {
  const again = (): Promise<Response> => session.send(request);
  const all = statements.flatMap((outer, index) =>
    [outer, ...outer.nested].map((statement) => ({ statement, index })),
  );
  const inserts = all.filter(({ statement }) => statement.kind === 'insert');
  const isMixed = all.some(({ statement }) =>
    ['update', 'delete', 'ddl', 'import', 'truncate'].includes(statement.kind),
  );
  const { catalogues, transactions } = instance;
  if (await isBeyondRollback(session, instance, statements)) return [await again(), undefined];
  if (inserts.length === 0 || isMixed) return [await again(), again];

  const catalogue = await catalogues.get(session);
  const writes = inserts.flatMap(({ statement, index }): Write[] => {
    const name = statement.table ?? { name: '' };
    const table = catalogue.likeliest(name);
    return table ? [{ statement, index, table, candidates: catalogue.candidates(name) }] : [];
  });
  if (writes.length < inserts.length) return [await again(), again];

  const effects: Effect[] = [];
  const call = { request, statements, session, transactions, catalogues, cleaning: false };
  const response = await databaseOf(session.db).capture(writes, call, session.send, (effect) =>
    effects.push(effect),
  );
  const conflicts = inserts.map(({ statement }) => insertClauses(statement).conflict);
  if (effects.some(({ keysUnknown }) => keysUnknown) || conflicts.includes('replace'))
    return [response, again];

  const repeats: string[] = [];
  for (const effect of effects) repeats.push(...(await insertAgain(session, effect)));
  const insertedRows = effects.reduce((sum, { inserted = [] }) => sum + inserted.length, 0);
  const writtenRows = inserts.reduce(
    (sum, { statement }) => sum + (insertClauses(statement).rows?.length ?? Infinity),
    0,
  );
  // With its new rows back in place, an upsert only updates.
  const alsoUpdated = conflicts.includes('update') && insertedRows < writtenRows;
  return [
    response,
    async () => {
      await (repeats.length > 1
        ? session.dialect.foreignKeys.writeTogether(session, repeats)
        : session.script(repeats));
      if (alsoUpdated) await again();
    },
  ];
}
