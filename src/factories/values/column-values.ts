import type { Column } from '../../schema/table';
import type { Attribute, DataType } from '../../sequelize/internals';
import { getOrCreate } from '../../support/collections';
import type { Target } from '../../writer/targets';
import type { TableRules } from '../checks/table-rules';
import { requirementsOf } from '../model-requirements';
import type { ValueRange } from './counting';
import { noObviousValue } from './errors';
import type { Limits } from './limits';
import { type ValueGenerator, ValueSource } from './value-generator';
import { dataTypeOf, INTEGER_BITS, rangeOf } from './value-ranges';
import type { Described } from './value-rules';

const isText = ({ key = '' }: DataType): boolean => /^(STRING|CHAR|TEXT|CITEXT)$/.test(key);
const isFraction = ({ key = '' }: DataType): boolean => /^(DECIMAL|FLOAT|REAL|DOUBLE)/.test(key);
const isInteger = ({ key = '' }: DataType): boolean => key in INTEGER_BITS;
const isKnown = (type: DataType): boolean => rangeOf({ fieldName: '', type }) !== undefined;

/** Whether a value of the model's type would not do for the column, or the model's type tells nothing. */
function isOverruled(model: DataType, column: DataType): boolean {
  if (!isKnown(column)) return false;
  if (isText(model)) return !isText(column) && !/^(BLOB|TSVECTOR)$/.test(column.key ?? '');
  // A model that declares no key has an integer `id`, whatever the migration has made of it.
  if (isInteger(model) && column.key === 'UUID') return true;
  return !isKnown(model) || (isFraction(model) && isInteger(column));
}

/** A model that takes a column for text refuses anything else. */
function asText(value: unknown): string {
  if (value instanceof Date) return value.toISOString().slice(0, 19).replace('T', ' ');
  return typeof value === 'string'
    ? value
    : JSON.stringify(typeof value === 'boolean' ? Number(value) : value);
}

/** The values that suit both a column and the attribute that maps to it, if there is one. */
export class ColumnValues {
  readonly label: string;
  /** What was made up by the model's type alone has to be replaced. */
  readonly overrulesModel: boolean;
  private readonly described: Described;
  private readonly isTakenForText: boolean;
  private readonly sources = new WeakMap<ValueGenerator, ValueSource>();

  constructor(
    private readonly target: Target,
    private readonly rules: TableRules,
    private readonly column: Column,
    attribute: Attribute | undefined,
  ) {
    const own = rules.types.get(column) ?? {};
    const modelType = attribute ? dataTypeOf(attribute) : {};
    const fieldName = attribute?.fieldName ?? column.name;
    this.label = `${target.name}.${fieldName}`;
    this.overrulesModel = isOverruled(modelType, own);
    this.isTakenForText = this.overrulesModel && isText(modelType);
    // The column knows its scale better. Without one, it takes any.
    const decimal = isFraction(modelType) && own.key === 'DECIMAL' ? { ...modelType, ...own } : undefined;
    const type = !attribute || this.overrulesModel ? own : (decimal ?? modelType);
    const isFree = type.key === 'DECIMAL' && !type.options?.precision;
    this.described = {
      fieldName,
      ...(attribute?.validate && { validate: attribute.validate }),
      type: isFree ? { ...type, options: { ...type.options, precision: 14, scale: 2 } } : type,
    };
  }

  /** Undefined for a type that has no obvious values. */
  within(limits: Limits): ValueRange | undefined {
    const range = rangeOf(this.described, limits);
    return range && this.isTakenForText ? { ...range, at: (index) => asText(range.at(index)) } : range;
  }

  /** With a `shape`, of that kind of value. */
  sourceIn(generator: ValueGenerator, shape?: ValueRange): ValueSource {
    const { target, rules, column, label } = this;
    if (shape)
      return generator.kept(
        shape,
        label,
        () => new ValueSource(label, shape, rules.uniquenessOf(column), generator.seed),
      );
    return getOrCreate(this.sources, generator, () => {
      const { described } = this;
      const { model } = target;
      const uniqueness =
        rules.uniquenessOf(column) ?? (model && requirementsOf(model).uniqueness.get(described.fieldName));
      // By what it is, so that it goes on where it was although the catalogue has been read anew.
      const key = [
        target.table.sql,
        column.name,
        column.type,
        uniqueness,
        ...rules.checksOn([column]).map(({ sql }) => sql),
        rules.types.get(column)?.values,
      ].join();
      return generator.kept(model ?? target.db, key, () => {
        const ranges = rules.limitsOf(column).map((limits) => this.within(limits));
        const range = ranges.find((one) => one?.size) ?? ranges[0] ?? this.within({});
        if (!range) throw noObviousValue(label, column.type);
        return new ValueSource(label, range, uniqueness, generator.seed);
      });
    });
  }
}

const known = new WeakMap<Column, WeakMap<object, ColumnValues>>();

export function columnValuesOf(target: Target, rules: TableRules, column: Column): ColumnValues {
  const attribute = target.attributes.get(column);
  return getOrCreate(
    getOrCreate(known, column, () => new WeakMap()),
    attribute ?? target.model ?? column,
    () => new ColumnValues(target, rules, column, attribute),
  );
}
