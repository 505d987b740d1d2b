import { columnList, type Relation, type Table, writableColumns } from '../../../schema/table';

/** A relation with journal entries. */
export interface ChangedRelation {
  relation: Relation;
  table: Table;
  /** The first letters of the actions that were journalled. */
  actions: string;
  /** What this role may not do to it. */
  denied: Operation[];
  /** If it has virtual columns: its quoted column names in order, with null for those. */
  storedColumns: (string | null)[] | null;
}

type Operation = 'delete' | 'update' | 'insert';

/** What undoing takes. With `rebuild`, a changed row is deleted and inserted anew instead of updated. */
export function operationsFor({ table, actions, denied }: ChangedRelation, rebuild: boolean): Operation[] {
  const canUpdate =
    !rebuild &&
    !denied.includes('update') &&
    table.key.length > 0 &&
    writableColumns(table).some((column) => !column.alwaysIdentity);
  const needed = {
    delete: /[IU]/.test(actions),
    update: canUpdate && /U|D.*I/.test(actions),
    insert: /[DU]/.test(actions),
  };
  return (['delete', 'update', 'insert'] as const).filter((operation) => needed[operation]);
}

/** A row's text as a trigger sees it, which is without the values of virtual columns. */
const rowText = ({ storedColumns }: ChangedRelation, row = 'tidy_row.*'): string =>
  storedColumns
    ? `ROW(${storedColumns.map((name) => (name ? `(${row}).${name}` : 'NULL')).join(', ')})::text`
    : `(${row})::text`;

/** Each text that the relation's rows have had, with how many more rows have it now than before. */
function imagesOf(touched: ChangedRelation): string {
  const { identity, sql } = touched.relation;
  // TRUNCATE logs the values of virtual columns too.
  const image = touched.storedColumns ? rowText(touched, `logged::${sql}`) : 'logged';
  return `
    SELECT ${image} AS image, sum(delta) AS net, min(id) AS first FROM entries, LATERAL (VALUES (earlier, -1), (later, 1)) AS sides (logged, delta)
    WHERE relation = ${identity} AND logged IS NOT NULL GROUP BY 1 HAVING sum(delta) <> 0`;
}

function insertOf({ relation, table }: ChangedRelation, source: string): string {
  const columns = writableColumns(table);
  const values = columns.map(({ sql }) => `(tidy_value).${sql}`).join(', ');
  return `INSERT INTO ${relation.sql} ${columns.length > 0 ? `(${columnList(columns)})` : ''} OVERRIDING SYSTEM VALUE SELECT ${values} FROM ${source} RETURNING true AS exact`;
}

/** Which rows of the source call for a delete, or for an insert. */
function needsOperation({ table }: ChangedRelation, operation: Operation, all: Operation[]): string {
  const comparison = operation === 'delete' ? '>' : '<';
  if (table.key.length === 0) return `net ${comparison} 0`;
  return `tidy_net ${comparison}${all.includes('update') ? '' : '='} 0`;
}

function keyedSteps(touched: ChangedRelation, name: string, operations: Operation[]): Record<string, string> {
  const { relation, table, actions } = touched;
  const joined = table.key.map(({ sql }) => `tidy_row.${sql} = (tidy_value).${sql}`).join(' AND ');
  const settable = writableColumns(table).filter((column) => !column.alwaysIdentity);
  // For each key: 1 if it is new, -1 if it is gone, 0 if its row has changed; and then the row's first text.
  const keys =
    actions === 'I'
      ? `SELECT later::${relation.sql} AS tidy_value, 1 AS tidy_net FROM entries WHERE relation = ${relation.identity}`
      : `SELECT image AS tidy_image, image::${relation.sql} AS tidy_value, net AS tidy_net FROM (
          SELECT (array_agg(image ORDER BY net > 0, first))[1] AS image, sum(net) AS net FROM (${imagesOf(touched)}) images
          GROUP BY ${table.key.map(({ sql }) => `(image::${relation.sql}).${sql}`).join(', ')}) keys`;
  return {
    source: keys,
    delete: `DELETE FROM ONLY ${relation.sql} tidy_row USING ${name} WHERE ${needsOperation(touched, 'delete', operations)} AND ${joined} RETURNING true AS exact`,
    update: `UPDATE ONLY ${relation.sql} tidy_row SET ${settable.map(({ sql }) => `${sql} = (tidy_value).${sql}`).join(', ')}
      FROM ${name} WHERE tidy_net = 0 AND ${joined} RETURNING ${rowText(touched)} = tidy_image AS exact`,
    insert: insertOf(touched, `${name} WHERE ${needsOperation(touched, 'insert', operations)}`),
  };
}

function keylessSteps(touched: ChangedRelation, name: string): Record<string, string> {
  const { relation } = touched;
  // As many rows of each text as it has gained, among those that `filter` lets through.
  const surplus = (filter: string): string => `ARRAY(
    SELECT place FROM (
      SELECT place, max(net) OVER same AS wanted, count(place) OVER (same ORDER BY place DESC) AS number
      FROM (SELECT ctid AS place, ${rowText(touched)} AS image, NULL::int8 AS net FROM ONLY ${relation.sql} tidy_row WHERE ${filter}
        UNION ALL SELECT NULL, image, net FROM ${name} WHERE net > 0) both_sides
      WINDOW same AS (PARTITION BY image)) numbered
    WHERE place IS NOT NULL AND number <= wanted)`;
  // The rows are nearly always where they were written. Only if not is the table searched.
  const inPlace = surplus(
    `ctid = ANY (ARRAY(SELECT place FROM entries WHERE relation = ${relation.identity}))`,
  );
  const anywhere = surplus(`(${rowText(touched)} IN (SELECT image FROM ${name} WHERE net > 0)) IS TRUE`);
  const places = `SELECT CASE WHEN cardinality(found) = (SELECT coalesce(sum(net), 0) FROM ${name} WHERE net > 0) THEN found ELSE ${anywhere} END FROM (SELECT ${inPlace} AS found) hinted`;
  return {
    source: imagesOf(touched),
    delete: `DELETE FROM ONLY ${relation.sql} WHERE ctid = ANY ((${places})::tid[]) RETURNING true AS exact`,
    insert: insertOf(
      touched,
      `(SELECT image::${relation.sql} AS tidy_value FROM ${name}, generate_series(1, -net) OFFSET 0) copies`,
    ),
  };
}

/**
 * One statement that takes the entries out of the journal and applies their net effect in reverse. Foreign keys
 * are checked at its end, so their order does not matter. It returns how many rows it wrote, and whether
 * each came out as it should.
 */
export function undoStatement(journal: string, all: ChangedRelation[], rebuild: boolean): string {
  const parts = [`entries AS (DELETE FROM ${journal} WHERE run = $1 AND layer > $2 RETURNING *)`];
  const writes: Record<Operation, string[]> = { delete: [], update: [], insert: [] };
  all.forEach((touched, index) => {
    const name = `rows${index}`;
    const operations = operationsFor(touched, rebuild);
    const steps =
      touched.table.key.length > 0 ? keyedSteps(touched, name, operations) : keylessSteps(touched, name);
    parts.push(`${name} AS MATERIALIZED (${steps.source})`);
    for (const operation of operations) {
      // The server asks for a right even if no row needs it. So without the right, only see whether one does.
      const isDenied = !rebuild && touched.denied.includes(operation);
      const step = isDenied
        ? `SELECT false AS exact FROM ${name} WHERE ${needsOperation(touched, operation, operations)}`
        : steps[operation];
      parts.push(`${operation}${index} AS (${step})`);
      writes[operation].push(`SELECT exact FROM ${operation}${index}`);
    }
  });
  // The parts run as they are read: deletes first, to free unique values.
  const results = [...writes.delete, ...writes.update, ...writes.insert, 'SELECT true AS exact WHERE false'];
  return `WITH ${parts.join(',\n')} SELECT count(*)::text AS written, coalesce(bool_and(exact), true) AS exact FROM (${results.join(' UNION ALL ')}) results`;
}
