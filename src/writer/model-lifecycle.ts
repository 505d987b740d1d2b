import { isDeepStrictEqual, types } from 'node:util';
import type { Model, Sequelize, Transaction } from 'sequelize';
import { errorField, messageOf } from '../errors';
import type { Column } from '../schema/table';
import {
  type AnyModel,
  type Attribute,
  instanceInternals,
  internals,
  isSqlExpression,
  modelInternals,
} from '../sequelize/internals';
import { surelyPasses } from '../sequelize/validators';
import { checksOf, hasOwnFormat } from './model-checks';
import { modelDefaultsOf } from './model-defaults';
import { type Cell, linkOn, type Row, rowError } from './rows';

/** Does for a row what `Model.create` does around its insert, which the writer makes in bulk. */
export class ModelLifecycle {
  private readonly now: Date;
  private readonly timestamps = new Map<Attribute, { time: number; sql: string }>();

  constructor(
    private readonly db: Sequelize,
    private readonly options: { hooks?: boolean; validate?: boolean; transaction?: Transaction },
  ) {
    this.now = internals(db).Sequelize.Utils.now(db.getDialect());
  }

  /** A hook may look at the rows before its own, so such rows go in one at a time. */
  runsHooks(row: Row): boolean {
    return (
      row.target.viaModel &&
      (row.saveOptions?.hooks ?? this.options.hooks ?? true) &&
      checksOf(row.target).hasHooks
    );
  }

  /** Gives the row its model's defaults and timestamps; for a model target, by building its instance. */
  fill(row: Row): void {
    const { model, viaModel, attributes } = row.target;
    if (!model) return;
    if (!viaModel) {
      for (const { column, attribute, valueAt } of modelDefaultsOf(row.target)) {
        if (row.cells.has(column) || linkOn(row, column)) continue;
        const given = valueAt(this.now);
        const value = typeof given === 'string' ? ({ kind: 'text', text: given } as const) : undefined;
        if (given !== undefined) row.cells.set(column, { sql: this.escape(given, attribute), value, given });
      }
      return;
    }
    if (!row.instance) {
      const values: Record<string, unknown> = { ...row.virtuals };
      for (const [column, { given, forSetter }] of row.cells) {
        const attribute = attributes.get(column);
        // The instance must not share an object with the cell, or a change to it would go unnoticed.
        if (attribute && !isSqlExpression(this.db, given))
          values[attribute.fieldName] = forSetter ? forSetter() : unshared(given);
      }
      row.instance = this.attempt(row, 'a setter', () =>
        model.build(values, { ...row.buildOptions, isNewRecord: true }),
      );
      readUnchangedValues(row, row.instance);
    }
    const { dataValues } = instanceInternals(row.instance);
    // SQL is no value for a setter.
    for (const [column, { given, value }] of row.cells) {
      const attribute = value === undefined && isSqlExpression(this.db, given) && attributes.get(column);
      if (attribute) dataValues[attribute.fieldName] = given;
    }
    const { createdAt, updatedAt } = modelInternals(model)._timestampAttributes;
    for (const name of [createdAt, updatedAt]) if (name) dataValues[name] ??= this.now;
  }

  /** Puts a cell into a row whose instance may be built already. */
  set(row: Row, column: Column, cell: Cell): void {
    row.cells.set(column, cell);
    const attribute = row.target.attributes.get(column);
    const { instance } = row;
    if (!instance || !attribute) return;
    // A key must be stored as it is. Any other value goes through the setter, as a written one does.
    const isKey =
      attribute.primaryKey ??
      attribute.references ??
      row.target.table.foreignKeys.some(({ columns }) => columns.includes(column));
    if (attribute.set && !isKey)
      this.attempt(row, 'a setter', () => instance.set(attribute.fieldName, cell.given));
    else instance.setDataValue(attribute.fieldName, cell.given);
  }

  private attempt<T>(row: Row, step: string, work: () => T): T {
    try {
      return work();
    } catch (error) {
      throw rowError(row, 'VALIDATION_FAILED', `${step} failed: ${messageOf(error)}.`, error);
    }
  }

  /** Of attributes that were set after the row's validation. */
  validateAgain(row: Row, fields: string[]): Promise<void> {
    return this.validateFields(row, fields, false);
  }

  /** `validate` takes longer than the insert, so it is called only for what could fail it. Undefined if nothing could. */
  validate(row: Row): Promise<void> | undefined {
    const { instance, target } = row;
    if (!instance || !(row.saveOptions?.validate ?? this.options.validate ?? true)) return undefined;
    const { validated, required, texts } = checksOf(target);
    const { dataValues } = instanceInternals(instance);
    const { rawAttributes } = modelInternals(target.model as AnyModel);
    const hooks = this.runsHooks(row);
    const isSuspect =
      required.some((name) => dataValues[name] == null) ||
      texts.some((name) => typeof dataValues[name] === 'object' && dataValues[name] !== null);
    const fields = hooks || isSuspect || !validated ? Object.keys(rawAttributes) : validated;
    if (
      fields === validated &&
      validated.every((name) => surelyPasses(this.db, rawAttributes[name], dataValues[name]))
    )
      return undefined;
    const waiting = (row.deferred ?? []).map((column) => target.attributes.get(column)?.fieldName);
    const wanted = (row.saveOptions?.fields ?? fields).filter((name) => !waiting.includes(name));
    return this.validateFields(row, wanted, hooks);
  }

  private validateFields(row: Row, fields: string[], hooks: boolean): Promise<void> {
    return (row.instance as Model)
      .validate({ ...this.hookOptions(row), hooks, fields })
      .catch((error: unknown) => {
        const items = errorField(error, 'errors') as { path: string; message: string }[] | undefined;
        const reasons = items
          ?.map(({ path, message }) => (message.includes(path) ? message : `${path}: ${message}`))
          .join('; ');
        throw rowError(row, 'VALIDATION_FAILED', `${reasons ?? messageOf(error)}.`, error);
      });
  }

  private hookOptions({ target, saveOptions }: Row): object {
    const fields = Object.keys(modelInternals(target.model as AnyModel).rawAttributes);
    return {
      hooks: true,
      validate: true,
      returning: true,
      fields,
      defaultFields: fields,
      ...saveOptions,
      transaction: this.options.transaction,
    };
  }

  async runHook(row: Row, name: 'beforeCreate' | 'afterCreate'): Promise<void> {
    // One object for both hooks, which may use it to pass things on.
    row.saveOptions = name === 'beforeCreate' ? this.hookOptions(row) : row.saveOptions;
    await modelInternals(row.target.model as AnyModel)
      .runHooks(name, row.instance, row.saveOptions)
      .catch((error: unknown) =>
        Promise.reject(rowError(row, 'ROW_REJECTED', `its ${name} hook failed: ${messageOf(error)}.`, error)),
      );
  }

  private escape(value: unknown, attribute: Attribute): string {
    const last = types.isDate(value) ? this.timestamps.get(attribute) : undefined;
    if (last && last.time === (value as Date).getTime()) return last.sql;
    const sql = String(
      internals(this.db).dialect.queryGenerator.escape(value, attribute, { context: 'INSERT' }),
    );
    // Formatting a date is slow, and most rows have the same one.
    if (types.isDate(value)) this.timestamps.set(attribute, { time: value.getTime(), sql });
    return sql;
  }

  /** The SQL for each column that is not left to its default. */
  literals(row: Row): Map<Column, string> {
    const { instance, target, cells } = row;
    const literals = new Map<Column, string>();
    for (const [column, { sql, value }] of cells) {
      if (
        sql !== undefined &&
        !(instance && target.attributes.has(column)) &&
        !(column.counter && value === null && !column.nullable)
      )
        literals.set(column, sql);
    }
    if (!instance) return literals;
    const { dataValues } = instanceInternals(instance);
    for (const { fieldName } of checksOf(target).withoutColumn)
      if (dataValues[fieldName] != null) target.columnOf(fieldName);
    const fields = row.saveOptions?.fields;
    const stamps = Object.values(modelInternals(target.model as AnyModel)._timestampAttributes);
    this.attempt(row, 'writing a value', () => {
      for (const [column, attribute] of target.attributes) {
        const value = dataValues[attribute.fieldName];
        const cell = cells.get(column);
        if (
          value === undefined ||
          column.generated ||
          (value === null &&
            (attribute.primaryKey || attribute.autoIncrement || internals(this.db).options.omitNull))
        )
          continue;
        if (
          fields &&
          !fields.includes(attribute.fieldName) &&
          !attribute.primaryKey &&
          !stamps.includes(attribute.fieldName)
        )
          continue;
        // What was written keeps digits and microseconds that a JavaScript value cannot hold.
        const isAsWritten =
          cell?.sql !== undefined &&
          (value === cell.given || isDeepStrictEqual(value, cell.given)) &&
          !hasOwnFormat(attribute);
        literals.set(column, isAsWritten ? (cell.sql as string) : this.escape(value, attribute));
      }
    });
    return literals;
  }

  /** Gives the instance what the database made of it. */
  absorb({ instance, stored, target }: Row): void {
    if (!instance || !stored) return;
    const { dataValues } = instanceInternals(instance);
    for (const [column, { fieldName }] of target.attributes) {
      const held = dataValues[fieldName];
      const value = stored[column.name];
      if (value === undefined) {
        dataValues[fieldName] ??= null;
        continue;
      }
      // Some drivers round long numbers, and return JSON as text.
      const isBetter =
        held != null &&
        !isSqlExpression(this.db, held) &&
        (column.kind === 'json' || typeof held !== typeof value) &&
        !(column.kind === 'decimal' && typeof value === 'string');
      if (!isBetter)
        dataValues[fieldName] = column.kind === 'boolean' && typeof value === 'number' ? value !== 0 : value;
    }
  }
}

const unshared = (value: unknown): unknown => (isStructure(value) ? structuredClone(value) : value);

/** What a setter has stored just as it got it is read for its column, as if there were no setter. */
function readUnchangedValues({ cells, target }: Row, instance: Model): void {
  const { dataValues } = instanceInternals(instance);
  for (const [column, { given, forSetter, refusal }] of cells) {
    const name = forSetter && target.attributes.get(column)?.fieldName;
    if (!name || !isDeepStrictEqual(dataValues[name], forSetter())) continue;
    if (refusal) throw refusal();
    dataValues[name] = unshared(given);
  }
}

const isStructure = (value: unknown): boolean =>
  Array.isArray(value) ||
  (typeof value === 'object' && value !== null && Object.getPrototypeOf(value) === Object.prototype);

export function markSaved(instance: Model): void {
  const state = instanceInternals(instance);
  state._previousDataValues = { ...state.dataValues };
  state._changed.clear();
  state.isNewRecord = false;
}
