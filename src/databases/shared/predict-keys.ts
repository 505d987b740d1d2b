import type { Call } from '../../instance/pipeline';
import { identifyingColumns, type Table } from '../../schema/table';
import { keyIn } from '../../session/key-conditions';
import { readTuple, tupleList } from '../../session/select-exact';
import type { Session } from '../../session/session';
import { aliasOf, assignments, Excerpts, filterOf } from '../../sql/clauses';
import { scanTokens } from '../../sql/scan-code';
import { hasKeywords, textOf } from '../../sql/statements';
import { type Effect, type Key, unknownKeys, type Write } from './capture';

/** The update will then fail, unless the prediction is wrong: a trigger may set the key, and MySQL assigns from left to right. */
async function takesKeyInUse(session: Session, table: Table, moved: [Key, Key][]): Promise<boolean> {
  const freed = new Set(moved.map(([from]) => JSON.stringify(from)));
  const taken = moved.map(([, to]) => to).filter((to) => !freed.has(JSON.stringify(to)));
  if (table.key.length === 0 || taken.length === 0) return false;
  const sql = `SELECT 1 FROM ${table.from} WHERE ${keyIn(session.dialect, table.key, taken)} LIMIT 1`;
  return (await session.dialect.transactions.probe(session, () => session.rows(sql))).length > 0;
}

const REPEATABLE =
  /^(concat\w*|trim|length|substr\w*|replace|abs|ifnull|nullif|date\w*|json\w*|u?n?hex|left|right|md5)$/i;

/**
 * Asks, before an update or delete runs, which rows it will reach and which keys they will get: no
 * database here tells afterwards what a key used to be, and MySQL does not tell what it deleted.
 */
export async function predict(write: Write, { session, request }: Call): Promise<Effect> {
  const { statement, table } = write;
  const { dialect } = session;
  const filter = filterOf(statement);
  const columns = identifyingColumns(table);
  const assigned = assignments(statement);
  // Under a LIMIT, a SELECT may pick other rows than the write does.
  if (
    !filter ||
    filter.some(({ keyword }) => keyword === 'LIMIT') ||
    [...assigned.values()].includes(undefined)
  )
    return unknownKeys(write);

  // A function or an assignment to a variable would run twice, and might answer differently.
  if (textOf(statement).includes(':=') || (statement.kind === 'update' && hasKeywords(statement, 'IGNORE')))
    return unknownKeys(write);
  const copied = [...filter, ...columns.flatMap(({ name }) => assigned.get(name.toLowerCase()) ?? [])];
  if (scanTokens(statement, copied).calls.some(({ name }) => !REPEATABLE.test(name)))
    return unknownKeys(write);

  const excerpts = new Excerpts(statement, request.parameters);
  const before = columns.map((column) => dialect.values.exact(column));
  const after: string[] = [];
  // Where in a row each column's later value stands. One that is not assigned is read once.
  const laterPlaces = columns.map((column, place) => {
    const expression = assigned.get(column.name.toLowerCase());
    if (!expression) return place;
    return before.length + after.push(dialect.values.exact(column, excerpts.copy(expression))) - 1;
  });
  const source = `${table.from} ${aliasOf(statement)?.text ?? ''}`;
  const sql = `SELECT ${tupleList([...before, ...after])} FROM ${source} ${excerpts.copy(filter)} FOR UPDATE`;
  try {
    const rows = await session.dialect.transactions.probe(session, () =>
      session.rows<Record<string, unknown>>(sql, excerpts.parameters),
    );
    const moved: Effect['moved'] = rows.map((row) => {
      const tuple = readTuple(row, before.length + after.length);
      return [tuple.slice(0, before.length), laterPlaces.map((place) => tuple[place] ?? null)];
    });
    if (statement.kind === 'delete') return { statement, table, deleted: moved.map(([key]) => key) };
    return (await takesKeyInUse(session, table, moved))
      ? unknownKeys(write)
      : { statement, table, moved, unconfirmed: true };
  } catch (error) {
    // The statement itself would have met the same lock. Of any other fault it will complain in its own words.
    const failure = dialect.classifyError(error);
    if (failure === 'lock' || failure === 'rolled back') throw error;
    return unknownKeys(write);
  }
}
