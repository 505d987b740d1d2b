import { inspect } from 'node:util';
import type { Model } from 'sequelize';
import { TidyError } from '../../errors';
import { type Column, columnList, type ForeignKey } from '../../schema/table';
import { type AnyModel, associationsOf, internals, targetKeyOf } from '../../sequelize/internals';
import { decodeKey } from '../../session/key-conditions';
import { selectExact } from '../../session/select-exact';
import { getOrCreate, isPlainObject } from '../../support/collections';
import { suggest } from '../../support/suggest';
import { conditionOf, LinkResolver } from '../../writer/link-resolver';
import type { Lookup } from '../../writer/rows';
import type { Target } from '../../writer/targets';
import type { WriteTransaction } from '../../writer/write-transaction';
import { parentOf } from '../declared-parents';
import { literalOf } from './cells';
import { foreignKeyOn } from './column-keys';
import type { Draft } from './draft';
import type { InstanceGraph } from './instance-graph';

function criteriaOf(target: Target, where: unknown): [Column, unknown][] {
  const entries = isPlainObject(where) ? Object.entries(where) : [];
  const isValue = (value: unknown): boolean =>
    value !== undefined && !isPlainObject(value) && !Array.isArray(value);
  if (
    entries.length === 0 ||
    !entries.every(([, value]) => isValue(value)) ||
    Object.getOwnPropertySymbols(where).length > 0
  )
    throw new TidyError(
      'INVALID_VALUE',
      `$where takes plain values for columns of ${target.name}, but is ${inspect(where)}.`,
    );
  return entries.map(([name, value]) => {
    const found = target.find(name);
    if (found?.kind === 'column') return [found.column, value];
    throw new TidyError(
      'UNKNOWN_COLUMN',
      `${target.name} has no column "${name}".${suggest(name, target.names)}`,
    );
  });
}

/** Finds the existing rows that `$where` names. */
export class ExistingRows {
  private readonly links: LinkResolver;
  private readonly instances = new Map<string, Promise<Model>>();

  constructor(
    private readonly writing: WriteTransaction,
    private readonly graph: InstanceGraph,
  ) {
    this.links = new LinkResolver(writing.session);
  }

  private lookupOf(target: Target, values: [Column, unknown][]): Lookup {
    return {
      kind: 'lookup',
      target,
      criteria: values.map(([column, value]) => [
        column,
        { sql: literalOf(target, column, value), value: undefined },
      ]),
      at: undefined,
      description: values.map(([{ name }, value]) => `${name} = ${inspect(value)}`).join(' and '),
    };
  }

  /** Gives the draft's `column` the value in `from` of the one row of `target` that has these `values`. */
  async copy(
    draft: Draft,
    column: Column,
    target: Target,
    values: [Column, unknown][],
    from: Column,
  ): Promise<void> {
    const { given } = await this.links.cellFor(draft.row, {
      column,
      source: this.lookupOf(target, values),
      from,
    });
    draft.hold(column, given);
  }

  /** Makes the key refer to the first row of its table, if there is one. */
  async takeFirst(draft: Draft, { columns, references, parent }: ForeignKey): Promise<void> {
    const { session } = this.writing;
    const [first] = await selectExact(
      session,
      references,
      `${parent.from} ORDER BY ${columnList(references)} LIMIT 1`,
    );
    const values = first ? Object.values(decodeKey(session.dialect, references, first)) : [];
    for (const [at, column] of columns.entries())
      if (first && draft.isOpen(column)) draft.hold(column, values[at]);
  }

  private instanceOf(draft: Draft, model: AnyModel, where: unknown): Promise<Model> {
    const target = this.graph.targets.forModel(model);
    const lookup = this.lookupOf(target, criteriaOf(target, where));
    const condition = conditionOf(lookup);
    return getOrCreate(this.instances, `${model.name} ${target.table.sql} ${condition}`, async () => {
      const { transaction, instance } = this.writing;
      await this.links.search(draft.row, lookup, lookup.criteria[0]?.[0] as Column);
      const options = {
        where: internals(instance.db).Sequelize.literal(condition),
        paranoid: false,
        hooks: false,
        transaction,
      };
      return (await this.writing.runAppCode(() => model.unscoped().findOne(options as object))) as Model;
    });
  }

  async resolve(draft: Draft): Promise<void> {
    const { graph } = this;
    const { row, target } = draft;
    const [instance, model] = [draft.instance as Model, target.model as AnyModel];
    for (const [name, where] of draft.parts.lookups) {
      const association = associationsOf(model)[name];
      if (!association) {
        await this.resolveKey(draft, target.columnOf(name), where);
        continue;
      }
      const found = await this.instanceOf(
        draft,
        graph.homeOf(association.target, row) ?? association.target,
        where,
      );
      const held = Reflect.get(instance, name) as Model[];
      graph.log.setRelated(instance, name, association.through ? [...held, found] : found);
      if (association.through) graph.join(instance, association, found);
      else graph.point(row, target.columnOf(association.foreignKey), found, targetKeyOf(association));
    }
  }

  private resolveKey(draft: Draft, column: Column, where: unknown): Promise<void> {
    const { targets } = this.graph;
    const { table, model, attributes } = draft.target;
    const attribute = attributes.get(column);
    const declared = model && attribute && parentOf(model, attribute);
    const key = foreignKeyOn(table, column);
    const target = key ? targets.forTable(key.parent) : declared && targets.forModel(declared.model);
    if (!target)
      throw new TidyError(
        'INVALID_VALUE',
        `"${draft.nameOf(column)}" of ${draft.target.name} refers to no table, so it takes no $where.`,
      );
    const from = key?.references[key.columns.indexOf(column)] ?? target.columnOf(declared?.key);
    return this.copy(draft, column, target, criteriaOf(target, where), from);
  }
}
