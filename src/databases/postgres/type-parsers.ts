import { OWN_PREFIX } from '../../schema/table';
import type { ResultRow } from '../../sequelize/driver';

type Parse = (text: string) => unknown;

/** pg's `types` option. */
export interface TypeParsers {
  getTypeParser(oid: number, format?: string): Parse;
}

const TEXT = 25;

/** A list with one dimension. */
const listWith =
  (parse: Parse): Parse =>
  (text) =>
    [...text.matchAll(/"((?:[^"\\]|\\[^])*)"|[^{},]+/g)].map(([bare, quoted]) =>
      bare === 'NULL' ? null : parse(quoted?.replace(/\\([^])/g, '$1') ?? bare),
    );

const json: Parse = (text): unknown => JSON.parse(text);

/** By oid: bool; int2, int4, oid, float4, float8; json, jsonb; int4[], text[]. All else stays text. */
const PARSERS: Record<number, Parse> = {
  16: (text) => text === 't',
  ...Object.fromEntries([21, 23, 26, 700, 701].map((oid) => [oid, Number])),
  114: json,
  3802: json,
  1007: listWith(Number),
  1009: listWith(String),
};

/** pg's own defaults will not do, because `setTypeParser` changes them for the whole process. */
export const fixedParsers: TypeParsers = { getTypeParser: (oid) => PARSERS[oid] ?? String };

/** Whether text is left to the function that pg has for types that nobody parses. */
export const leavesTextAlone = (parsers: TypeParsers): boolean =>
  parsers.getTypeParser(TEXT, 'text').name === 'noParse';

interface ParsedResult {
  rows: ResultRow[];
  fields: { name: string; dataTypeID: number; format?: string }[];
}

/**
 * The app's parsers for all but our own columns, which are text. pg picks a parser by type alone,
 * so text is first left as it came, and `finish` gives the app's columns to the app's parser.
 */
export class SparingOwnColumns implements TypeParsers {
  private hasDeferred = false;

  constructor(private readonly app: TypeParsers) {}

  getTypeParser(oid: number, format?: string): Parse {
    if (oid !== TEXT) return this.app.getTypeParser(oid, format);
    this.hasDeferred = true;
    return (text) => text;
  }

  finish({ rows, fields }: ParsedResult): void {
    if (!this.hasDeferred) return;
    // Of two columns with one name, a row holds the last.
    for (const { name, dataTypeID, format } of new Map(fields.map((field) => [field.name, field])).values()) {
      if (dataTypeID !== TEXT) continue;
      const parse = name.startsWith(OWN_PREFIX) ? String : this.app.getTypeParser(TEXT, format);
      for (const row of rows) if (row[name] != null) row[name] = parse(row[name] as string);
    }
  }
}
