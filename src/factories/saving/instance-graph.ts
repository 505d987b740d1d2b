import type { Model } from 'sequelize';
import { TidyError } from '../../errors';
import type { Column, Table } from '../../schema/table';
import { isInstance } from '../../sequelize/argument-checks';
import {
  type AnyModel,
  type AssociationInternals,
  associationsOf,
  instanceInternals,
  modelInternals,
  sourceKeyOf,
  targetKeyOf,
} from '../../sequelize/internals';
import { modelOf } from '../../sequelize/model-family';
import { getOrCreate } from '../../support/collections';
import { checksOf } from '../../writer/model-checks';
import { linkOn, newRow, type Row } from '../../writer/rows';
import type { Target, Targets } from '../../writer/targets';
import { type GeneratedParts, generatedParts, noParts } from '../generated-parts';
import { setType } from '../polymorphism';
import { foreignKeyOn } from './column-keys';
import { Draft } from './draft';
import { modelBeside } from './schemas';
import type { UndoLog } from './undo-log';

/** What an instance holds under an association's name. Sequelize puts it in either place. */
const heldUnder = (instance: Model, name: string): unknown =>
  Reflect.get(instance, name) ?? instanceInternals(instance).dataValues[name];

/** Turns unsaved instances, and those that they hold under their associations' names, into rows for the writer. */
export class InstanceGraph {
  readonly rows: Row[] = [];
  /** For the rows that come from factories. */
  readonly drafts = new Map<Row, Draft>();
  private followed = 0;
  private readonly byInstance = new Map<Model, Row>();
  private readonly counts = new Map<Target, number>();
  private readonly joined = new Map<Model, Map<Model, Set<string>>>();
  private readonly homes = new Map<Target, Map<AnyModel, Map<Table | undefined, AnyModel | null>>>();

  constructor(
    readonly targets: Targets,
    readonly log: UndoLog,
    private readonly shapeOf: Draft['shapeOf'],
    private readonly reusedByAll: readonly Model[],
    private readonly hookOptions: object | undefined,
  ) {}

  add(instances: readonly Model[]): void {
    for (const instance of instances) if (instance.isNewRecord) this.rowOf(instance);
    for (const instance of instances) if (!instance.isNewRecord) this.follow(instance, undefined);
  }

  /** Takes in all that the rows so far were given. A parent is made up only if nothing of that takes its place. */
  followAll(): void {
    for (let row; (row = this.rows[this.followed]); this.followed++)
      if (row.instance) this.follow(row.instance, row);
  }

  /** See {@link modelBeside}. */
  homeOf(model: AnyModel, { target }: Row, table?: Table): AnyModel | undefined {
    const byTable = getOrCreate(
      getOrCreate(this.homes, target, () => new Map()),
      model,
      () => new Map(),
    );
    return (
      getOrCreate(byTable, table, () => modelBeside(this.targets, model, target.model, table) ?? null) ??
      undefined
    );
  }

  /** `beside` is the row that leads to it, by a foreign key to `table` if there is one. */
  rowOf(instance: Model, beside?: Row, table?: Table): Row {
    return getOrCreate(this.byInstance, instance, () => {
      const parts = generatedParts.get(instance);
      let model = modelOf(instance);
      if (model.sequelize !== this.targets.db)
        throw new TidyError(
          'INVALID_ARGUMENT',
          `saveAll was given an instance of ${model.name}, which belongs to another Sequelize instance.`,
        );
      if (beside && parts?.isImplied)
        model = this.homeOf(model, beside, table) ?? this.homeOf(model, beside) ?? model;
      // A model in a schema is a subclass that adds nothing to its instances.
      if (model !== modelOf(instance)) Object.setPrototypeOf(instance, model.prototype as object);
      const target = this.targets.forModel(model);
      this.log.keep(instance, checksOf(target).hasHooks);
      return this.addRow(target, instance, parts, beside);
    });
  }

  addRow(
    target: Target,
    instance: Model | undefined,
    parts: GeneratedParts | undefined,
    beside: Row | undefined,
  ): Row {
    const number = (this.counts.get(target) ?? 0) + 1;
    const row = newRow(target, undefined, number);
    row.instance = instance;
    if (parts?.hookOptions ?? this.hookOptions)
      row.saveOptions = { ...parts?.hookOptions, ...this.hookOptions };
    this.counts.set(target, number);
    this.rows.push(row);
    const inherited = (beside && this.drafts.get(beside)?.reused) ?? this.reusedByAll;
    if (parts)
      this.drafts.set(
        row,
        new Draft(
          row,
          parts,
          inherited.length > 0 ? [...inherited, ...parts.reused] : parts.reused,
          this.shapeOf,
        ),
      );
    return row;
  }

  link(row: Row, column: Column, source: Row, from: Column): void {
    row.cells.delete(column);
    row.links.push({ column, source, from });
    this.drafts.get(source)?.demanded.push(from);
  }

  /** Makes the column refer to `parent`'s attribute `key`, unless it refers to something already. */
  point(row: Row, column: Column, parent: Model, key: string): void {
    if (linkOn(row, column)) return;
    if (parent.isNewRecord) {
      const source = this.rowOf(parent, row, foreignKeyOn(row.target.table, column)?.parent);
      return this.link(row, column, source, source.target.columnOf(key));
    }
    const value = instanceInternals(parent).dataValues[key];
    if (value == null)
      throw new TidyError(
        'INVALID_VALUE',
        `A saved ${parent.constructor.name} is referred to, but does not hold its "${modelInternals(modelOf(parent)).rawAttributes[key]?.field ?? key}". Load it with that attribute.`,
      );
    const draft = this.drafts.get(row);
    if (draft) draft.hold(column, value);
    else row.instance?.setDataValue(row.target.attributes.get(column)?.fieldName ?? '', value);
  }

  /** A saved instance has no row, and only what is unsaved among its children counts. */
  private follow(instance: Model, row: Row | undefined): void {
    const parts = generatedParts.get(instance);
    const associations = associationsOf(modelOf(instance));
    for (const name in associations) {
      const held = heldUnder(instance, name);
      if (!held) continue;
      const association = associations[name] as AssociationInternals;
      for (const other of (Array.isArray(held) ? held : [held]).filter(isInstance)) {
        const { through, associationType, foreignKey } = association;
        if (!row && !other.isNewRecord) continue;
        if (through) this.join(instance, association, other);
        else if (associationType !== 'BelongsTo') this.adopt(instance, association, other, row);
        else if (row && !parts?.parents.some(([, parent]) => parent === other)) {
          this.point(row, row.target.columnOf(foreignKey), other, targetKeyOf(association));
          if (parts) setType(instance, parts.given, foreignKey, association.target);
        }
      }
    }
  }

  private adopt(
    parent: Model,
    association: AssociationInternals,
    child: Model,
    beside: Row | undefined,
  ): void {
    const { as, scope, foreignKey } = association;
    if (!child.isNewRecord) {
      throw new TidyError(
        'INVALID_VALUE',
        `"${as}" of ${parent.constructor.name} holds a row that is saved already. saveAll only inserts: build that row instead, or set the association afterwards.`,
      );
    }
    const row = this.rowOf(child, beside);
    child.set({ ...scope });
    this.point(row, row.target.columnOf(foreignKey), parent, sourceKeyOf(association));
    for (const [{ as: name, attribute, model }] of generatedParts.get(child)?.parents ?? [])
      if (name && attribute.fieldName === foreignKey)
        this.log.setRelated(child, name, model.tableName === modelOf(parent).tableName ? parent : undefined);
  }

  join(own: Model, association: AssociationInternals, other: Model): void {
    const { foreignKey, otherKey = '', scope } = association;
    const { model: through, scope: throughScope } = association.through as NonNullable<
      AssociationInternals['through']
    >;
    // Both ends may list each other, and mean one row.
    if (this.joined.get(other)?.get(own)?.has(`${through.tableName} ${otherKey}`)) return;
    const pairs = getOrCreate(this.joined, own, () => new Map<Model, Set<string>>());
    getOrCreate(pairs, other, () => new Set()).add(`${through.tableName} ${foreignKey}`);
    if (other.isNewRecord) other.set({ ...scope });
    // As with `addTag`, the join table's values are under its model's name.
    const extra = heldUnder(other, through.name);
    const given = {
      ...throughScope,
      ...(isInstance(extra)
        ? extra.isNewRecord
          ? instanceInternals(extra).dataValues
          : {}
        : (extra as object)),
    };
    const joining = through.build(given);
    const parts = generatedParts.get(own);
    setType(joining, given, otherKey, association.target);
    if (parts) generatedParts.set(joining, { ...noParts(parts), given });
    const row = this.rowOf(joining, this.byInstance.get(own));
    this.point(row, row.target.columnOf(foreignKey), own, sourceKeyOf(association));
    this.point(row, row.target.columnOf(otherKey), other, targetKeyOf(association));
  }
}
