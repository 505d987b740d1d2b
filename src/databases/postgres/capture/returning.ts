import { type Column, identifyingColumns, OWN_PREFIX, type Table } from '../../../schema/table';
import { aliasOf, insertClauses } from '../../../sql/clauses';
import { findKeywords, hasKeywords, type Statement, verbOf } from '../../../sql/statements';
import { assignsKey, type Key, type Write } from '../../shared/capture';
import { parseRecord } from '../record-text';
import { postgresValues } from '../values';

/** What came back for one row: the table and file that hold it, what became of it, and its key. */
export type Report = [
  tableoid: string,
  file: string | null,
  outcome: 'new' | 'same key' | 'new key' | 'unreadable',
  key: Key,
];

/** Text to add to the call, and the way to read the one extra column that it brings to one result. */
export interface Addition {
  edits: [at: number | undefined, text: string][];
  result: number;
  read(values: unknown[]): [Write, Report[]][];
}

/** The server writes a record in half the time of JSON, for which it would look up a function and an array type. */
const recordOf = (expressions: string[]): string => `ROW(${expressions.join(', ')})::text`;

function parseReport(record: unknown): Report {
  const [oid, file, outcome, ...key] = parseRecord(record as string);
  return [oid, file, outcome, key] as Report;
}

const parseAll = (values: unknown[]): Report[] => values.filter(Boolean).map(parseReport);
/** Another tracker may have added a column before us, and so made the text longer. */
const columnFor = ({ sql }: Statement): string => `${OWN_PREFIX}_${sql.length}`;
const endOf = ({ tokens }: Statement): number | undefined => tokens.at(-1)?.end;

const UPDATED = `${OWN_PREFIX}.updated`;

function outcomeOf({ statement, table }: Write, row: string): string {
  if (statement.kind === 'update') return "'same key'";
  if (statement.kind !== 'insert' || insertClauses(statement).conflict !== 'update') return "'new'";
  // A subquery in RETURNING sees the table as it was before the statement.
  const stood = (columns: Column[]): string =>
    `EXISTS (SELECT FROM ${table.from} AS earlier WHERE ${columns.map(({ sql }) => `earlier.${sql} = ${row}.${sql}`).join(' AND ')})`;
  // Only the update branch of an upsert leaves a lock, and so an xmax, on its row. Partitioned tables hide it.
  // There the branch marks itself, since a row that is newer than the snapshot did not stand in it either.
  const isNew =
    table.partitions.length === 0
      ? `${row}.xmax = '0'`
      : `CASE current_setting('${UPDATED}', true) WHEN 'yes' THEN set_config('${UPDATED}', '', true) IS NULL ELSE true END`;
  const sameKey = !assignsKey(statement, table) ? 'true' : table.key.length > 0 ? stood(table.key) : 'false';
  return `CASE WHEN ${isNew} THEN 'new' WHEN ${sameKey} THEN 'same key' ELSE 'new key' END`;
}

function markingUpdates({ statement, table }: Write): Addition['edits'] {
  const { tokens } = statement;
  const branch = findKeywords(statement, 'DO UPDATE');
  if (branch < 0 || table.partitions.length === 0) return [];
  const [where, returns] = ['WHERE', 'RETURNING'].map((keyword) =>
    findKeywords(statement, keyword, branch),
  ) as [number, number];
  const end = tokens.at(returns < 0 ? -1 : returns - 1)?.end;
  const mark = `set_config('${UPDATED}', 'yes', true) IS NOT NULL`;
  return where < 0
    ? [[end, ` WHERE ${mark}`]]
    : [
        [tokens[where]?.end, ' CASE WHEN'],
        [end, ` THEN ${mark} END`],
      ];
}

/** Under these settings, the text of a date, float or interval would be read back as another value. */
const MISLEADING_SETTINGS =
  "current_setting('DateStyle') !~ '^ISO' OR current_setting('extra_float_digits')::int < 1 OR current_setting('IntervalStyle') = 'sql_standard'";

function reportOf(table: Table, oid: string, outcome: string, row: string): string {
  const columns = identifyingColumns(table);
  const isFixed = columns.every(({ kind }) => /^(integer|text|decimal|boolean|binary|bit|json)$/.test(kind));
  return recordOf([
    oid,
    `pg_relation_filenode(${oid})`,
    isFixed ? outcome : `CASE WHEN ${MISLEADING_SETTINGS} THEN 'unreadable' ELSE ${outcome} END`,
    ...columns.map((column) => postgresValues.exact({ ...column, sql: `${row}.${column.sql}` })),
  ]);
}

function returning(write: Write): Addition['edits'] {
  const { statement, table } = write;
  const row = (aliasOf(statement) ?? statement.tokens[statement.afterTable - 1])?.text ?? '';
  const report = reportOf(table, `${row}.tableoid`, outcomeOf(write, row), row);
  return [
    ...markingUpdates(write),
    [
      endOf(statement),
      `${hasKeywords(statement, 'RETURNING') ? ',' : ' RETURNING'} ${report} AS ${columnFor(statement)}`,
    ],
  ];
}

/** `findOrCreate` inserts inside a temporary function, and selects the row from it in the next statement. */
function fromFunction(write: Write, select: Statement): Addition {
  const oid = '(SELECT typrelid FROM pg_type WHERE oid = pg_typeof(testfunc.response))';
  const report = reportOf(write.table, oid, "'new'", '(testfunc.response)');
  const from = select.tokens.find(({ keyword }) => keyword === 'FROM');
  return {
    edits: [
      [
        from?.start,
        `, CASE WHEN NOT (testfunc.response IS NULL) THEN ${report} END AS ${columnFor(select)} `,
      ],
    ],
    result: write.index + 1,
    read: (values) => [[write, parseAll(values)]],
  };
}

/** `WITH a AS (INSERT …), b AS (INSERT …) SELECT 1`: nothing reads from `a` and `b`, so we may. */
function fromWithClause(writes: Write[], outer: Statement): Addition | undefined {
  const names = writes.map(
    ({ statement }) => /(\w+) AS \($/.exec(outer.sql.slice(0, statement.tokens[0]?.start).slice(-80))?.[1],
  );
  const isBare = outer.tokens.length === 2 && outer.tokens[1]?.kind === 'number';
  if (
    !isBare ||
    names.includes(undefined) ||
    writes.some(({ statement }) => hasKeywords(statement, 'RETURNING'))
  ) {
    return undefined;
  }
  const lists = names.map((name) => `(SELECT coalesce(json_agg(${columnFor(outer)}), '[]') FROM ${name})`);
  return {
    edits: [
      ...writes.flatMap(returning),
      [endOf(outer), `, array_to_json(ARRAY[${lists.join(', ')}])::text AS ${columnFor(outer)}`],
    ],
    result: writes[0]?.index ?? 0,
    read: ([value]) =>
      writes.map((write, at) => [write, parseAll((JSON.parse(value as string) as string[][])[at] ?? [])]),
  };
}

/** `writes` are one statement, or those nested in one. */
export function additionFor(writes: [Write, ...Write[]], statements: Statement[]): Addition | undefined {
  const [write] = writes;
  const outer = statements[write.index];
  const following = statements[write.index + 1];
  if (!outer) return undefined;
  if (outer === write.statement) {
    return { edits: returning(write), result: write.index, read: (values) => [[write, parseAll(values)]] };
  }
  if (outer.hasWith) return fromWithClause(writes, outer);
  return verbOf(outer) === 'CREATE' && following ? fromFunction(write, following) : undefined;
}
