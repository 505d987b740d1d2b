import type { Model } from 'sequelize';
import type { Column, ForeignKey } from '../../schema/table';
import {
  type AnyModel,
  type AssociationInternals,
  associationsOf,
  type Attribute,
  belongsTosOf,
  instanceInternals,
  modelInternals,
} from '../../sequelize/internals';
import { type Link, linkOn, type Row } from '../../writer/rows';
import type { Target } from '../../writer/targets';
import { type Operand, operandOf, PRESENT } from '../checks/operands';
import type { TableRules } from '../checks/table-rules';
import type { GeneratedParts, MadeUpValue, Values } from '../generated-parts';
import { isVirtual } from '../model-requirements';
import { type ColumnValues, columnValuesOf } from '../values/column-values';
import type { ValueRange } from '../values/counting';
import type { ValueSource } from '../values/value-generator';
import { cellOf } from './cells';

/**
 * A factory's row on its way into a table: what it was given, what was made up for it, and what is still open.
 * Its maps are made on first use, since most rows need none.
 */
export class Draft {
  readonly target: Target;
  readonly instance: Model | undefined;
  /** Set once it is the row's turn to be completed. */
  rules!: TableRules;
  /** The row that needed it as a parent. */
  madeFor: Draft | undefined;
  /** Columns that need a value although they may be null: a child refers to them, or a check asks for them. */
  demanded: Column[] = [];
  /** Columns that have a parent's value without identifying that parent, as a tenant's id does. */
  readonly sharedColumns: Column[] = [];
  /** The unwritten parents that its table's foreign keys have been given. */
  takenKeys: Map<ForeignKey, Row> | undefined;
  /** The rows that were made for it, or for those. */
  readonly offspring: Draft[] = [];
  /** What its hooks might fill is left open until they have run. */
  waitsForHooks = false;
  /** The writer has reached it. */
  isBeingWritten = false;
  /** The attributes that its hooks and validators have read, before the insert or else after it. */
  reads: Set<string> | undefined;
  /** The attributes that the test had set by the time of its hooks, in the factory or on the instance. */
  stated: string[] = [];
  /** The columns that were empty when it was inserted. */
  leftEmpty: Column[] | undefined;

  /** What the save has put into columns: a made-up value, or with null a key. */
  private drawn: Map<Column, MadeUpValue | null> | undefined;

  constructor(
    readonly row: Row,
    readonly parts: GeneratedParts,
    readonly reused: readonly Model[],
    /** For a column whose validator takes only a certain kind of value. */
    readonly shapeOf: (draft: Draft, column: Column) => ValueRange | undefined,
  ) {
    this.target = row.target;
    this.instance = row.instance;
  }

  nameOf(column: Column): string {
    return this.target.attributes.get(column)?.fieldName ?? column.name;
  }

  /** Undefined if the value is not held by an instance: the row has none, or its model lacks the column. */
  attributeOf(column: Column): Attribute | undefined {
    return this.instance && this.target.attributes.get(column);
  }

  /** What the instance holds, past any getter. */
  private get dataValues(): Values {
    return instanceInternals(this.instance as Model).dataValues;
  }

  /** The model's `belongsTo`s whose key is one of these columns. */
  belongsTosOn(columns: Column[]): AssociationInternals[] {
    const { model } = this.target;
    return (model ? belongsTosOf(model) : []).filter(({ foreignKey }) =>
      columns.some((column) => this.nameOf(column) === foreignKey),
    );
  }

  valueOf(column: Column): unknown {
    const attribute = this.attributeOf(column);
    return attribute ? this.dataValues[attribute.fieldName] : this.row.cells.get(column)?.given;
  }

  linkOf(column: Column): Link | undefined {
    return linkOn(this.row, column);
  }

  /** Takes a key as it is, past any setter. */
  hold(column: Column, value: unknown): void {
    const attribute = this.attributeOf(column);
    if (attribute) this.instance?.setDataValue(attribute.fieldName, value);
    else this.row.cells.set(column, cellOf(this.target, column, value));
    (this.drawn ??= new Map()).set(column, null);
  }

  valuesFor(column: Column): ColumnValues {
    return columnValuesOf(this.target, this.rules, column);
  }

  sourceFor(column: Column): ValueSource {
    return this.valuesFor(column).sourceIn(this.parts.generator, this.shapeOf(this, column));
  }

  makeUp(column: Column, value = this.sourceFor(column).next()): void {
    const attribute = this.attributeOf(column);
    // `set` would replace neither a primary key nor a timestamp.
    this.hold(column, attribute?.set ? undefined : value);
    try {
      if (attribute?.set) this.instance?.set(attribute.fieldName, value);
    } catch (error) {
      throw this.sourceFor(column).refusedBySetter(error);
    }
    this.drawn?.set(column, { source: this.sourceFor(column), held: this.valueOf(column) });
  }

  virtualNamed(name: string): Attribute | undefined {
    const attribute = this.target.model && modelInternals(this.target.model).rawAttributes[name];
    return attribute && isVirtual(attribute) ? attribute : undefined;
  }

  private lacks({ fieldName }: Attribute): boolean {
    return this.dataValues[fieldName] === undefined && this.parts.given[fieldName] === undefined;
  }

  /** The virtual attributes that were read and had no value, the last first. One with only a getter takes none. */
  missedVirtuals(): Attribute[] {
    return [...(this.reads ?? [])]
      .reverse()
      .flatMap((name) => this.virtualNamed(name) ?? [])
      .filter((attribute) => (attribute.set ?? !attribute.get) && this.lacks(attribute));
  }

  /** It has no value yet, or a made-up one. */
  isOpenVirtual(attribute: Attribute): boolean {
    const { fieldName } = attribute;
    const made = this.parts.values.get(fieldName);
    return made ? made.held === this.dataValues[fieldName] : this.lacks(attribute);
  }

  /** With a `shape`, of that kind of text. */
  makeUpVirtual(attribute: Attribute, shape: ValueRange | undefined): void {
    const value = shape
      ? shape.at(0)
      : this.parts.generator.sourceOf(this.target.model as AnyModel, attribute)?.next();
    if (value === undefined || !this.isOpenVirtual(attribute)) return;
    const { dataValues } = this;
    const given = Object.entries(dataValues).filter(([name]) => this.parts.given[name] !== undefined);
    this.instance?.set(attribute.fieldName, value);
    // Its setter may have filled in what the test has given.
    Object.assign(dataValues, Object.fromEntries(given));
  }

  /** Where its value came from, if that was made up and nothing has replaced it. */
  sourceOf(column: Column): ValueSource | undefined {
    const made = this.drawn?.has(column)
      ? this.drawn.get(column)
      : this.parts.values.get(this.nameOf(column));
    return made && made.held === this.valueOf(column) && !this.linkOf(column) ? made.source : undefined;
  }

  /** By its own name or by its association's. Null counts. */
  isGiven(column: Column): boolean {
    const { model } = this.target;
    const { given } = this.parts;
    const name = this.nameOf(column);
    if (given[name] !== undefined) return true;
    for (const as in given) {
      const association = model && given[as] !== undefined ? associationsOf(model)[as] : undefined;
      if (association?.associationType === 'BelongsTo' && association.foreignKey === name) return true;
    }
    return false;
  }

  /** It has no value, and has not been set to null either. */
  isEmpty(column: Column): boolean {
    const value = this.valueOf(column);
    if (value != null || this.linkOf(column)) return false;
    const attribute = this.target.attributes.get(column);
    if (!attribute) return true;
    const { createdAt, updatedAt } = modelInternals(this.target.model as AnyModel)._timestampAttributes;
    const { fieldName, primaryKey, defaultValue } = attribute;
    if (fieldName === createdAt || fieldName === updatedAt || this.isGiven(column)) return false;
    return value === undefined || primaryKey === true || defaultValue === null;
  }

  /** It has the model's default, which nobody has asked for. */
  holdsDefault(column: Column): boolean {
    const fallback = this.attributeOf(column)?.defaultValue;
    return (
      fallback != null &&
      fallback === this.valueOf(column) &&
      !this.isGiven(column) &&
      !this.linkOf(column) &&
      !this.drawn?.has(column)
    );
  }

  /** Sets {@link stated}. */
  noteStated(): void {
    const { parts, instance, target } = this;
    const own = target.table.columns.filter(
      (column) =>
        !this.isGiven(column) && (this.drawn?.has(column) || this.linkOf(column) || this.isOpen(column)),
    );
    const changed = [...instanceInternals(instance as Model)._changed].filter(
      (name) => !own.some((column) => this.nameOf(column) === name),
    );
    const keys = target.table.columns.flatMap((column) => (this.isGiven(column) ? this.nameOf(column) : []));
    this.stated = [
      ...changed,
      ...keys,
      ...Object.keys(parts.given).filter((name) => parts.given[name] !== undefined),
    ];
  }

  emptyColumns(): Column[] {
    return this.target.table.columns.filter(
      (column) =>
        !column.counter && !column.generated && column.defaultSql === undefined && this.isEmpty(column),
    );
  }

  /** Those that its hooks and validators have read, the last first. */
  readAmong(columns: Column[]): Column[] {
    return [...(this.reads ?? [])]
      .reverse()
      .flatMap((name) => columns.find((column) => this.nameOf(column) === name) ?? []);
  }

  /** The columns that were read and had no value. */
  missed(): Column[] {
    return this.readAmong(this.leftEmpty ?? this.emptyColumns());
  }

  /** Whether the save may put another value there, such as a parent's key: it is empty, or nobody chose what it holds. */
  isOpen(column: Column): boolean {
    if (this.isEmpty(column) || this.sourceOf(column)) return true;
    const attribute = this.target.attributes.get(column);
    if (!attribute || this.drawn?.has(column) || this.linkOf(column)) return false;
    if (this.isGiven(column)) return false;
    const held = this.valueOf(column);
    const isRandomKey = held != null && held === this.parts.randomKeys?.get(attribute.fieldName);
    return (
      isRandomKey ||
      this.parts.parents.some(
        ([parent, instance]) =>
          parent.attribute === attribute && instanceInternals(instance).dataValues[parent.key] === held,
      )
    );
  }

  /** Whether the model refuses a row without it. */
  isRequiredByModel(column: Column): boolean {
    const attribute = this.attributeOf(column);
    return attribute?.allowNull === false && !attribute.autoIncrement && !attribute.autoIncrementIdentity;
  }

  /** The column's value as checks will find it, if nothing else is filled in. */
  operandOf(column: Column): Operand {
    const { rules } = this;
    if (this.linkOf(column)) return PRESENT;
    const value = this.valueOf(column);
    if (value != null) return operandOf(column, value);
    if (rules.setByTriggers.has(column)) return undefined;
    if (column.counter || rules.required.includes(column) || this.demanded.includes(column)) return PRESENT;
    if (value === null) return null;
    // Of the columns without a value, only timestamps are not empty.
    return this.isEmpty(column) || !/^(timestamp|date)$/.test(column.kind)
      ? rules.defaultOf(column)
      : Date.now();
  }
}
