import type { Sequelize } from 'sequelize';
import type { Dialect } from '../contracts/dialect';
import { TidyError } from '../errors';
import type { Catalogue } from '../schema/catalogue';
import { type Column, findColumn, type Table } from '../schema/table';
import { isModel } from '../sequelize/argument-checks';
import {
  type AnyModel,
  type AssociationInternals,
  associationsOf,
  type Attribute,
  modelInternals,
  sourceKeyOf,
  targetKeyOf,
} from '../sequelize/internals';
import { tableOf } from '../session/model-tables';
import { getOrCreate } from '../support/collections';
import { missingTable } from './missing-tables';

/** A foreign key column, and the column whose value it takes. */
export interface Join {
  column: Column;
  key: Column;
}

type Scope = Record<string, unknown> | undefined;

export type Association =
  | { kind: 'belongsTo'; other: Target; join: Join }
  | { kind: 'has'; other: Target; join: Join; many: boolean; scope: Scope }
  | {
      kind: 'belongsToMany';
      other: Target;
      through: Target;
      own: Join;
      join: Join;
      scope: Scope;
      throughScope: Scope;
    };

/** What a key in a row can name. */
export type ColumnOrAssociation =
  | { kind: 'column'; column: Column; attribute: Attribute | undefined }
  | { kind: 'virtual'; attribute: Attribute }
  | Association;

/** Where rows go: a table, and the model that maps to it, if any. */
export class Target {
  readonly attributes = new Map<Column, Attribute>();
  private readonly finders = new Map<string, () => ColumnOrAssociation>();
  private readonly resolved = new Map<string, ColumnOrAssociation | undefined>();

  /** With `viaModel`, rows get the model's setters, validation and hooks. */
  constructor(
    private readonly targets: Targets,
    readonly table: Table,
    readonly model: AnyModel | undefined,
    readonly viaModel: boolean,
  ) {
    const attributes = Object.values(model ? modelInternals(model).rawAttributes : {});
    const stored = model ? modelInternals(model).tableAttributes : {};
    for (const attribute of attributes) {
      const column = attribute.fieldName in stored ? findColumn(table, attribute.field) : undefined;
      if (column) this.attributes.set(column, attribute);
    }
    const offer = (name: string, finder: () => ColumnOrAssociation): unknown =>
      this.finders.has(name) || this.finders.set(name, finder);
    const offerColumn = (name: string, column: Column): unknown =>
      offer(name, () => ({ kind: 'column', column, attribute: this.attributes.get(column) }));
    // Where a name could mean either, a table target means the column and a model target the attribute.
    if (!viaModel) for (const column of table.columns) offerColumn(column.name, column);
    for (const [column, { fieldName }] of this.attributes) offerColumn(fieldName, column);
    for (const attribute of viaModel ? attributes : []) {
      if (!(attribute.fieldName in stored))
        offer(attribute.fieldName, () => ({ kind: 'virtual', attribute }));
    }
    for (const fieldName of viaModel ? Object.keys(model?.options.setterMethods ?? {}) : []) {
      offer(fieldName, () => ({
        kind: 'virtual',
        attribute: { fieldName, field: fieldName, type: 'VIRTUAL' },
      }));
    }
    for (const [name, association] of Object.entries(model ? associationsOf(model) : {}))
      offer(name, () => this.describe(association));
    for (const column of table.columns) offerColumn(column.name, column);
    // As in Rails, `author` stands for the foreign key `author_id`, with no model needed.
    for (const {
      columns: [column, second],
      references: [key],
      parent,
    } of table.foreignKeys) {
      const name = /^(.+?)(_id|Id)$/.exec(column?.name ?? '')?.[1];
      if (name && column && key && !second)
        offer(name, () => ({ kind: 'belongsTo', other: targets.forTable(parent), join: { column, key } }));
    }
  }

  get db(): Sequelize {
    return this.targets.db;
  }

  get dialect(): Dialect {
    return this.targets.dialect;
  }

  get name(): string {
    return this.viaModel && this.model ? this.model.name : this.table.label;
  }

  get names(): string[] {
    return [...this.finders.keys()];
  }

  /** In another letter case too, if only one name is spelled that way. */
  find(name: string): ColumnOrAssociation | undefined {
    if (!this.resolved.has(name)) {
      const exact = this.finders.get(name);
      const [first, ...others] = exact
        ? [exact()]
        : this.names
            .filter((known) => known.toLowerCase() === name.toLowerCase())
            .map((known) => this.find(known));
      const columnOf = (found: ColumnOrAssociation | undefined): unknown =>
        found?.kind === 'column' ? found.column : found?.kind === 'belongsTo' ? found.join.column : found;
      this.resolved.set(
        name,
        others.every((other) => columnOf(other) === columnOf(first)) ? first : undefined,
      );
    }
    return this.resolved.get(name);
  }

  columnOf(attributeName: string | undefined): Column {
    const { model, table } = this;
    const field =
      (model && modelInternals(model).rawAttributes[attributeName ?? model.primaryKeyAttribute]?.field) ??
      attributeName ??
      '';
    const column = findColumn(table, field);
    if (column) return column;
    throw new TidyError(
      'UNKNOWN_COLUMN',
      `The model ${model?.name} uses the column "${field}", which the table "${table.label}" lacks. Run sync or the migrations first.`,
    );
  }

  private describe(association: AssociationInternals): Association {
    const { associationType, foreignKey, scope, through } = association;
    const other = this.targets.forModel(association.target, this.viaModel);
    const ownKey = (): Column => this.columnOf(sourceKeyOf(association));
    if (associationType === 'BelongsTo') {
      return {
        kind: 'belongsTo',
        other,
        join: { column: this.columnOf(foreignKey), key: other.columnOf(targetKeyOf(association)) },
      };
    }
    if (!through)
      return {
        kind: 'has',
        other,
        many: associationType === 'HasMany',
        scope,
        join: { column: other.columnOf(foreignKey), key: ownKey() },
      };
    const joining = this.targets.forModel(through.model, this.viaModel);
    return {
      kind: 'belongsToMany',
      other,
      through: joining,
      own: { column: joining.columnOf(foreignKey), key: ownKey() },
      join: { column: joining.columnOf(association.otherKey), key: other.columnOf(targetKeyOf(association)) },
      scope,
      throughScope: through.scope,
    };
  }
}

/** Finds targets by the names that fixtures use. */
export class Targets {
  private readonly ofModels = [new Map<AnyModel, Target>(), new Map<AnyModel, Target>()] as const;
  private readonly ofTables = new Map<Table, Target>();
  private readonly aliases = new Map<string, AnyModel>();

  constructor(
    readonly db: Sequelize,
    readonly dialect: Dialect,
    readonly catalogue: Catalogue,
    /** Other names for models. What is no model is passed over. */
    aliases: Readonly<Record<string, unknown>> = {},
  ) {
    for (const [name, model] of Object.entries(aliases)) if (isModel(model)) this.aliases.set(name, model);
  }

  get names(): string[] {
    return [
      ...this.aliases.keys(),
      ...Object.keys(this.db.models),
      ...this.catalogue.tables.map(({ label }) => label),
    ];
  }

  forModel(model: AnyModel, viaModel = true): Target {
    return getOrCreate(this.ofModels[viaModel ? 1 : 0], model, () => {
      const table = tableOf(this.dialect, this.catalogue, model);
      if (table) return new Target(this, table, model, viaModel);
      throw missingTable(model);
    });
  }

  forTable(table: Table): Target {
    return getOrCreate(this.ofTables, table, () => {
      const model = Object.values(this.db.models).find(
        (candidate) =>
          candidate.tableName.toLowerCase() === table.name.toLowerCase().slice(-candidate.tableName.length) &&
          tableOf(this.dialect, this.catalogue, candidate) === table,
      );
      return model ? this.forModel(model, false) : new Target(this, table, undefined, false);
    });
  }

  /** An exact name of either sort comes before one in another letter case, and that before the last part of a path. */
  find(name: string, prefer: 'model' | 'table'): Target | undefined {
    const models = Object.values(this.db.models);
    const table = this.catalogue.named(name);
    const alias = this.aliases.get(name);
    if (alias && !(prefer === 'table' && table?.label === name)) return this.forModel(alias);
    const model = (matches: (modelName: string) => boolean): Target | undefined => {
      const found = models.find((candidate) => matches(candidate.name));
      return found && this.forModel(found);
    };
    const either = (found: Table | undefined, matches: (modelName: string) => boolean): Target | undefined =>
      prefer === 'table' && found
        ? this.forTable(found)
        : (model(matches) ?? (found && this.forTable(found)));
    const last = /[.:]([^.:]+)$/.exec(name)?.[1];
    return (
      either(
        table && (table.label === name || `${table.schema}.${table.name}` === name) ? table : undefined,
        (modelName) => modelName === name,
      ) ??
      either(table, (modelName) => modelName.toLowerCase() === name.toLowerCase()) ??
      (last === undefined || prefer === 'table' ? undefined : this.findByPath(last))
    );
  }

  /** The last resort: the one model, or else table, that has this name but for its letter case and its `_` and `-`. */
  findLoosely(name: string, prefer: 'model' | 'table'): Target | undefined {
    const loose = (text: string): string => text.replace(/[-_ ]/g, '').toLowerCase();
    const models = Object.values(this.db.models).filter((model) => loose(model.name) === loose(name));
    const tables = this.catalogue.tables.filter(({ label }) => loose(label) === loose(name));
    const [byModel, byTable] = [
      models.map((model) => this.forModel(model)),
      tables.map((table) => this.forTable(table)),
    ];
    const found = prefer === 'model' ? [...byModel, ...byTable] : [...byTable, ...byModel];
    return byModel.length <= 1 && found.every(({ table }) => table === found[0]?.table)
      ? found[0]
      : undefined;
  }

  /** A path names a model. Without one, a table would do only by guessing at its schema. */
  private findByPath(last: string): Target | undefined {
    const target = this.find(last, 'model');
    return target?.viaModel ? target : undefined;
  }
}
