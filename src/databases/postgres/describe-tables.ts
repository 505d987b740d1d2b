import type { ListedTable, TableDescription } from '../../schema/catalogue';
import type {
  Column,
  ReferentialAction,
  Relation,
  Table,
  Trigger,
  ValueKind,
  ValueType,
} from '../../schema/table';
import { groupBy, unique } from '../../support/collections';
import type { SystemRow, SystemRows } from './catalogue-query';
import { quote } from './values';

type RelationRow = SystemRow['relations'];

const KINDS: Record<string, ValueKind> = {
  int2: 'integer',
  int4: 'integer',
  int8: 'integer',
  numeric: 'decimal',
  float4: 'float',
  float8: 'float',
  bool: 'boolean',
  bit: 'bit',
  varbit: 'bit',
  bytea: 'binary',
  json: 'json',
  jsonb: 'json',
  date: 'date',
  time: 'time',
  timetz: 'time',
  timestamp: 'timestamp',
  timestamptz: 'timestamp',
  uuid: 'text',
};
const ACTIONS: Record<string, ReferentialAction> = { c: 'cascade', n: 'set null', d: 'set default' };
const EVENT_BITS = { insert: 4, delete: 8, update: 16, truncate: 32 };

/** Joins the rows of the system catalogues into tables. */
export function listTables(rows: SystemRows): ListedTable[] {
  const relations = rows.relations.all();
  const families = groupBy(relations, ({ root }) => root);
  const byOid = new Map(relations.map((row) => [row.oid, row]));
  /** A table with all of its partitions. */
  const familyOf = (root: RelationRow): RelationRow[] => families.get(root.oid) ?? [];
  const rootOf = (oid: string): RelationRow | undefined => byOid.get(byOid.get(oid)?.root ?? '');
  const keysOf = (root: RelationRow): SystemRow['foreignKeys'][] =>
    familyOf(root).flatMap((member) => rows.foreignKeys.where('owner', member.oid));
  const columnsOf = (oid: string): SystemRow['columns'][] =>
    rows.columns.where('owner', oid).sort((a, b) => a.number - b.number);
  const triggersOf = (oid: string): SystemRow['triggers'][] => rows.triggers.where('owner', oid);
  const typeOf = (oid: string): SystemRow['types'] | undefined => rows.types.where('oid', oid)[0];
  const dependenciesOf = (oid: string, ...classes: string[]): SystemRow['dependencies'][] =>
    rows.dependencies.where('oid', oid).filter((row) => classes.includes(row.class));

  /** The functions that an object depends on, as code that calls them. */
  const callsOf = (oid: string, ...classes: string[]): string =>
    dependenciesOf(oid, ...classes)
      .flatMap(({ call }) => call ?? [])
      .join('; ');

  const namesOf = (owner: string, numbers: number[]): string[] =>
    numbers.flatMap((wanted) => columnsOf(owner).find(({ number }) => number === wanted)?.name ?? []);

  function valueType(oid: string): ValueType {
    const type = typeOf(oid);
    if (!type) return { kind: 'other', type: '' };
    if (type.domain) return valueType(type.base);
    if (type.category === 'A') return { kind: 'array', type: type.name, element: valueType(type.element) };
    const kind = KINDS[type.name] ?? (type.category === 'S' || type.category === 'E' ? 'text' : 'other');
    return { kind, type: type.name, zoned: type.name === 'timestamptz' };
  }

  function counterOf(
    { owner, number }: SystemRow['columns'],
    own: SystemRow['defaults'] | undefined,
  ): string | undefined {
    const candidates = own
      ? /^nextval\([^()]*\)$/.test(own.sql)
        ? dependenciesOf(own.oid, 'pg_attrdef').map(({ target }) => target)
        : []
      : rows.dependencies
          .where('target', owner)
          .flatMap((one) => (one.kind === 'i' && one.number === number ? one.oid : []));
    return candidates.map((oid) => rows.sequences.where('oid', oid)[0]?.name).find(Boolean);
  }

  function describeColumn(row: SystemRow['columns']): Column {
    const { name, type, typeOid, generated, alwaysIdentity } = row;
    const { kind, zoned, element } = valueType(typeOid);
    const own = rows.defaults.where('owner', row.owner).find(({ number }) => number === row.number);
    return {
      name,
      sql: quote(name),
      type,
      kind,
      zoned,
      element,
      nullable: !row.required && !typeOf(typeOid)?.required,
      defaultSql: own?.sql ?? typeOf(typeOid)?.defaultSql ?? undefined,
      generated,
      alwaysIdentity,
      counter: kind === 'integer' ? counterOf(row, own) : undefined,
    };
  }

  const describeRelation = ({ oid, schema, name }: RelationRow): Relation => ({
    schema,
    name,
    sql: `${quote(schema)}.${quote(name)}`,
    identity: oid,
    triggers: triggersOf(oid).map((trigger): Trigger => ({
      name: trigger.name,
      body: trigger.body ?? callsOf(trigger.oid, 'pg_trigger'),
      events: (['insert', 'update', 'delete', 'truncate'] as const).filter(
        (event) => trigger.events & EVENT_BITS[event],
      ),
      sql: `ENABLE ${trigger.always ? 'ALWAYS ' : ''}${trigger.kind} ${quote(trigger.name)}`,
    })),
  });

  function describeTable(root: RelationRow): TableDescription {
    const { oid, hasPolicies, hidesRows } = root;
    const family = familyOf(root);
    const relation = describeRelation(root);
    const indexes = rows.indexes.where('owner', oid);
    const plain = indexes.filter((index) => index.plain);
    const denied = (root.denied ? root.denied.split(',') : []) as NonNullable<Table['denied']>;
    const triggers = family.flatMap((member) => triggersOf(member.oid));
    const rules = triggersOf(oid).filter(({ kind }) => kind === 'RULE');
    return Object.assign(relation, {
      from: root.kind === 'p' ? relation.sql : `ONLY ${relation.sql}`,
      columns: columnsOf(oid).map(describeColumn),
      primaryKey: namesOf(oid, plain.find((index) => index.primary)?.columns ?? []),
      uniques: plain.map((index) => namesOf(oid, index.columns)),
      hasComplexUnique: plain.length < indexes.length,
      foreignKeys: keysOf(root).map((key) => ({
        columns: namesOf(key.owner, key.columns),
        parent: rootOf(key.parent) ?? { name: '' },
        references: namesOf(key.parent, key.references),
        onDelete: ACTIONS[key.onDelete] ?? 'restrict',
        onUpdate: ACTIONS[key.onUpdate] ?? 'restrict',
      })),
      partitions: family.filter((member) => member !== root).map(describeRelation),
      expressions: unique(
        rows.expressions.where('owner', oid).map((one) => callsOf(one.oid, 'pg_constraint', 'pg_policy')),
      ),
      generation: new Map(family.map((member) => [member.oid, member.file])),
      hasPolicies,
      hidesRows,
      denied,
      mayResistDeletes: hasPolicies || triggers.some(({ events }) => events & EVENT_BITS.delete),
      refusesReturning: denied.includes('SELECT') || rules.some(({ events }) => events & EVENT_BITS.insert),
      external: dependenciesOf(oid, 'pg_class').some(({ kind }) => kind === 'e'),
      triggerChecksum: rows.triggerSums.where('owner', oid)[0]?.sum ?? '0',
    });
  }

  return relations
    .filter(({ root, oid }) => root === oid)
    .map((root) => ({
      relations: [root, ...familyOf(root).filter((member) => member !== root)].map(
        ({ schema, name, oid }) => ({ schema, name, identity: oid }),
      ),
      parents: () => keysOf(root).flatMap(({ parent }) => rootOf(parent) ?? []),
      describe: () => describeTable(root),
    }));
}
