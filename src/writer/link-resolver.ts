import { messageOf } from '../errors';
import type { Column } from '../schema/table';
import type { Exact, Value } from '../schema/values';
import { internals } from '../sequelize/internals';
import { selectExact } from '../session/select-exact';
import type { Session } from '../session/session';
import { readTimestamp } from './dates';
import { forModel } from './model-types';
import { equalTo } from './row-reader';
import { type Cell, type Link, type Lookup, nameOf, type Row, rowError } from './rows';
import { knownValue } from './values-before-insert';

export const conditionOf = ({ criteria }: Lookup): string =>
  equalTo(criteria.map(([column, { sql }]) => [column, sql ?? 'NULL']));

/** Finds the values that links stand for. */
export class LinkResolver {
  private readonly found = new Map<string, Exact>();

  constructor(private readonly session: Session) {}

  /** Whether the value can be had while the rows of the current batch are not in yet. */
  isReady({ source, from }: Link): boolean {
    if (source.kind === 'lookup') return !source.matches?.some(({ state }) => state === 'batched');
    return source.state !== 'batched' || knownValue(source, from) !== undefined;
  }

  /** A promise only where the database has to be asked. */
  cellFor(row: Row, link: Link): Cell | Promise<Cell> {
    const { source, from } = link;
    // Within a cycle, the row that a search would find is not in yet.
    const parent =
      source.kind === 'row'
        ? source
        : source.matches?.find(({ state }) => state === 'new' || state === 'batched');
    if (!parent)
      return this.search(row, source as Lookup, from).then((exact) =>
        this.cell(row, link, this.valueOf(from, exact)),
      );
    const value = parent.exact?.has(from)
      ? this.valueOf(from, parent.exact.get(from) ?? null)
      : knownValue(parent, from);
    if (value !== undefined) return this.cell(row, link, value);
    throw rowError(
      row,
      'ROW_REJECTED',
      `it refers to "${from.name}" of ${nameOf(parent)}, which could not be read back. Write that value out.`,
    );
  }

  private valueOf(column: Column, exact: Exact): Value {
    const { dialect, db } = this.session;
    const value = exact === null ? null : dialect.values.toValue(column, exact);
    if (value === null || typeof value !== 'object' || !('text' in value)) return value;
    if (column.kind === 'timestamp' && /^\d{4}-\d\d-\d\d \d/.test(value.text) && !value.text.endsWith('BC'))
      return readTimestamp(value.text, internals(db).options);
    return column.kind === 'integer' && /^-?\d+$/.test(value.text)
      ? { kind: 'number', text: value.text }
      : value;
  }

  private cell(row: Row, { column }: Link, value: Value): Cell {
    try {
      const stored: Value =
        column.kind === 'text' && value && typeof value === 'object' && 'text' in value
          ? { kind: 'text', text: value.text }
          : value;
      return {
        sql: this.session.dialect.values.encode(column, stored),
        value: stored,
        given: forModel(column, stored),
      };
    } catch (error) {
      throw rowError(
        row,
        'INVALID_VALUE',
        `"${column.name}" cannot take the value it refers to: ${messageOf(error)}.`,
      );
    }
  }

  /** The one row's value in a column. */
  async search(row: Row, lookup: Lookup, column: Column): Promise<Exact> {
    const { target, at, description } = lookup;
    const source = `${target.table.from} WHERE ${conditionOf(lookup)} LIMIT 2`;
    const cached = this.found.get(column.sql + source);
    if (cached !== undefined) return cached;
    const [match, another] = await selectExact(this.session, [column], source).catch((error: unknown) => {
      throw rowError(
        row,
        'INVALID_VALUE',
        `could not search ${target.name} for ${description}: ${messageOf(error)}.`,
        error,
        at,
      );
    });
    if (!match)
      throw rowError(row, 'NO_MATCH', `no row of ${target.name} has ${description}.`, undefined, at);
    if (another)
      throw rowError(
        row,
        'AMBIGUOUS_MATCH',
        `more than one row of ${target.name} has ${description}. Add a column that tells them apart.`,
        undefined,
        at,
      );
    this.found.set(column.sql + source, match[0] ?? null);
    return match[0] ?? null;
  }
}
