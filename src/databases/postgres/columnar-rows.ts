import { getOrCreate, groupBy } from '../../support/collections';

/** The values of each field, in the order of the rows. An aggregate of no rows is null. */
export type Columns<Row> = { [Field in keyof Row]: Row[Field][] | null };

/**
 * A subquery that gives {@link Columns} as JSON. The server writes that sooner than an object for each row.
 * `fields` has each field's expression, and `rest` is the query from `FROM` on.
 */
export function selectColumns<Row>(fields: Record<keyof Row, string>, rest: string): string {
  const entries = Object.entries<string>(fields);
  const aggregates = entries.map(([name]) => `'${name}', json_agg("${name}")`);
  const expressions = entries.map(([name, sql]) => `${sql} AS "${name}"`);
  return `(SELECT json_build_object(${aggregates.join(', ')}) FROM (SELECT ${expressions.join(', ')} ${rest}) item)`;
}

/** Rows that came as columns. Only those that are asked for are made. */
export class ColumnarRows<Row> {
  private readonly indexes = new Map<keyof Row, Map<unknown, number[]>>();

  constructor(private readonly columns: Columns<Row>) {}

  all(): Row[] {
    const [first] = Object.keys(this.columns) as (keyof Row)[];
    return this.values(first as keyof Row).map((_, position) => this.at(position));
  }

  private values<Field extends keyof Row>(field: Field): Row[Field][] {
    return this.columns[field] ?? [];
  }

  where<Field extends keyof Row>(field: Field, value: Row[Field]): Row[] {
    const values = this.values(field);
    const index = getOrCreate(this.indexes, field, () => groupBy(values.keys(), (at) => values[at]));
    return (index.get(value) ?? []).map((at) => this.at(at));
  }

  private at(position: number): Row {
    const row = {} as Row;
    for (const field in this.columns) row[field] = this.values(field)[position] as Row[typeof field];
    return row;
  }
}
