import type { Column, ValueKind } from '../../schema/table';
import { identifier, tokenize } from '../../sql/tokens';
import { quote, text } from './values';

export type ColumnRow = Record<'name' | 'type' | 'nullable' | 'extra', string> &
  Record<'defaultSql' | 'collation', string | null> & { srid: number | null };

/** What to select from `information_schema.COLUMNS`. */
export const columnFields = (isMariadb: boolean): string =>
  `COLUMN_NAME AS name, CAST(COLUMN_TYPE AS CHAR) AS type, IS_NULLABLE AS nullable, EXTRA AS extra,
    CAST(COLUMN_DEFAULT AS CHAR) AS defaultSql, COLLATION_NAME AS \`collation\`, ${isMariadb ? 'NULL' : 'coalesce(SRS_ID, 0)'} AS srid`;

const GEOMETRY = /^geom|^(multi)?(point|linestring|polygon)/;

const KINDS: [RegExp, ValueKind][] = [
  [/^(tinyint|bit)\(1\)/, 'boolean'],
  [/^(tiny|small|medium|big)?int\b|^year/, 'integer'],
  [/^bit/, 'bit'],
  [/^decimal/, 'decimal'],
  [/^float|^double/, 'float'],
  [/^json/, 'json'],
  [/^datetime|^timestamp/, 'timestamp'],
  [/^date/, 'date'],
  [/^time/, 'time'],
  [/^(var)?char|^\w*text|^enum|^set|^uuid/, 'text'],
  // Geometries are read and written in the server's own binary form.
  [GEOMETRY, 'binary'],
  [/^(var)?binary|^\w*blob|^vector/, 'binary'],
];

/** MariaDB gives a default as SQL. MySQL gives a constant bare, and an expression escaped as if it stood in a string. */
function defaultOf(
  { defaultSql, extra }: ColumnRow,
  kind: ValueKind,
  isMariadb: boolean,
): string | undefined {
  if (defaultSql === null) return undefined;
  if (isMariadb) return defaultSql === 'NULL' ? undefined : defaultSql;
  if (/DEFAULT_GENERATED/i.test(extra)) return defaultSql.replace(/\\(['\\])/g, '$1');
  return /^(text|date|time|timestamp)$/.test(kind) ? text(defaultSql) : defaultSql;
}

/** The quotes around the name depend on `sql_mode`. */
export function checksJson(clause: string, column: string): boolean {
  const quoted = /^json_valid\((.*)\)$/.exec(clause)?.[1];
  return [column, quote(column), `"${column.replaceAll('"', '""')}"`].includes(quoted ?? '');
}

/** SQLite's syntax takes a name in either kind of quotes. */
function sequenceIn(defaultSql: string): string | undefined {
  const name = /^nextval\((.*)\)$/.exec(defaultSql)?.[1];
  const parts = tokenize(name ?? '', 'sqlite').filter(({ kind }) => kind !== 'symbol');
  return name && parts.map((part) => quote(identifier(part, 'sqlite'))).join('.');
}

export function describeColumn(row: ColumnRow, isJson: boolean, isMariadb: boolean): Column {
  const { name, nullable, extra, collation, srid } = row;
  // Under sql_mode ORACLE, MariaDB qualifies the types whose meaning that changes.
  const type = row.type.replace(/^mariadb_schema\./, '');
  const kind = isJson ? 'json' : (KINDS.find(([pattern]) => pattern.test(type))?.[1] ?? 'other');
  const defaultSql = defaultOf(row, kind, isMariadb);
  return {
    name,
    sql: quote(name),
    type,
    kind,
    zoned: type.startsWith('timestamp'),
    isGeometry: GEOMETRY.test(type),
    srid: srid === null ? undefined : Number(srid),
    nullable: nullable === 'YES',
    defaultSql,
    generated: /(VIRTUAL|STORED) GENERATED/i.test(extra),
    counter: /auto_increment/i.test(extra) ? quote(name) : undefined,
    sequence: kind === 'integer' ? sequenceIn(defaultSql ?? '') : undefined,
    invisible: /invisible/i.test(extra),
    collation: collation === null || collation === 'binary' ? undefined : collation,
    stampsOnUpdate: /on update/i.test(extra),
  };
}
