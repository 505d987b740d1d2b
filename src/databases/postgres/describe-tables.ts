import type {
  Column,
  ReferentialAction,
  Relation,
  Table,
  TableDescription,
  Trigger,
  ValueKind,
  ValueType,
} from '../../schema/catalogue';
import { groupBy, unique } from '../../support/collections';
import type { SystemRows } from './catalogue-query';
import { quote } from './values';

type RowOf<List extends keyof SystemRows> = SystemRows[List][number];
type RelationRow = RowOf<'relations'>;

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

const byOid = <Row extends { oid: string }>(rows: Row[]): Map<string, Row> =>
  new Map(rows.map((row) => [row.oid, row]));

/** Gives the rows that have a key. */
function indexBy<Row>(rows: Row[], keyOf: (row: Row) => string): (key: string) => Row[] {
  const groups = groupBy(rows, keyOf);
  return (key) => groups.get(key) ?? [];
}

const byOwner = <Row extends { owner: string }>(rows: Row[]): ((oid: string) => Row[]) =>
  indexBy(rows, ({ owner }) => owner);

/** Joins the rows of the system catalogues into tables. */
export function describeTables(rows: SystemRows): TableDescription[] {
  const [relations, types, sequences] = [byOid(rows.relations), byOid(rows.types), byOid(rows.sequences)];
  const [columnsOf, defaultsOf, indexesOf] = [
    byOwner(rows.columns),
    byOwner(rows.defaults),
    byOwner(rows.indexes),
  ];
  const [foreignKeysOf, expressionsOf] = [byOwner(rows.foreignKeys), byOwner(rows.expressions)];
  const [triggersOf, triggerSumsOf] = [byOwner(rows.triggers), byOwner(rows.triggerSums)];
  const dependenciesOf = indexBy(rows.dependencies, (row) => `${row.class} ${row.oid}`);
  const identitiesOf = indexBy(
    rows.dependencies.filter(({ kind }) => kind === 'i'),
    ({ target }) => target,
  );

  /** The functions that an object depends on, as code that calls them. */
  const callsOf = (oid: string, ...classes: string[]): string =>
    classes.flatMap((name) => dependenciesOf(`${name} ${oid}`).flatMap(({ call }) => call ?? [])).join('; ');

  const namesOf = (owner: string, numbers: number[]): string[] =>
    numbers.flatMap((wanted) => columnsOf(owner).find(({ number }) => number === wanted)?.name ?? []);

  function valueType(oid: string): ValueType {
    const type = types.get(oid);
    if (!type) return { kind: 'other', type: '' };
    if (type.domain) return valueType(type.base);
    if (type.category === 'A') return { kind: 'array', type: type.name, element: valueType(type.element) };
    const kind = KINDS[type.name] ?? (type.category === 'S' || type.category === 'E' ? 'text' : 'other');
    return { kind, type: type.name, zoned: type.name === 'timestamptz' };
  }

  function counterOf(
    { owner, number }: RowOf<'columns'>,
    own: RowOf<'defaults'> | undefined,
  ): string | undefined {
    const candidates = own
      ? /^nextval\([^()]*\)$/.test(own.sql)
        ? dependenciesOf(`pg_attrdef ${own.oid}`).map(({ target }) => target)
        : []
      : identitiesOf(owner).flatMap((identity) => (identity.number === number ? identity.oid : []));
    return candidates.map((oid) => sequences.get(oid)?.name).find(Boolean);
  }

  function describeColumn(row: RowOf<'columns'>): Column {
    const { name, type, typeOid, generated, alwaysIdentity } = row;
    const { kind, zoned, element } = valueType(typeOid);
    const own = defaultsOf(row.owner).find(({ number }) => number === row.number);
    return {
      name,
      sql: quote(name),
      type,
      kind,
      zoned,
      element,
      nullable: !row.required && !types.get(typeOid)?.required,
      defaultSql: own?.sql ?? types.get(typeOid)?.defaultSql ?? undefined,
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

  /** `family` is a table with all of its partitions. */
  function describeTable(root: RelationRow, family: RelationRow[]): TableDescription {
    const { oid, hasPolicies, hidesRows } = root;
    const relation = describeRelation(root);
    const plain = indexesOf(oid).filter((index) => index.plain);
    const denied = (root.denied ? root.denied.split(',') : []) as NonNullable<Table['denied']>;
    const triggers = family.flatMap((member) => triggersOf(member.oid));
    const rules = triggersOf(oid).filter(({ kind }) => kind === 'RULE');
    return Object.assign(relation, {
      from: root.kind === 'p' ? relation.sql : `ONLY ${relation.sql}`,
      columns: columnsOf(oid).map(describeColumn),
      primaryKey: namesOf(oid, plain.find((index) => index.primary)?.columns ?? []),
      uniques: plain.map((index) => namesOf(oid, index.columns)),
      hasComplexUnique: plain.length < indexesOf(oid).length,
      foreignKeys: family
        .flatMap((member) => foreignKeysOf(member.oid))
        .map((key) => ({
          columns: namesOf(key.owner, key.columns),
          parent: relations.get(relations.get(key.parent)?.root ?? '') ?? { name: '' },
          references: namesOf(key.parent, key.references),
          onDelete: ACTIONS[key.onDelete] ?? 'restrict',
          onUpdate: ACTIONS[key.onUpdate] ?? 'restrict',
        })),
      partitions: family.filter((member) => member !== root).map(describeRelation),
      expressions: unique(expressionsOf(oid).map((one) => callsOf(one.oid, 'pg_constraint', 'pg_policy'))),
      generation: new Map(family.map((member) => [member.oid, member.file])),
      hasPolicies,
      hidesRows,
      denied,
      mayResistDeletes: hasPolicies || triggers.some(({ events }) => events & EVENT_BITS.delete),
      refusesReturning: denied.includes('SELECT') || rules.some(({ events }) => events & EVENT_BITS.insert),
      external: dependenciesOf(`pg_class ${oid}`).some(({ kind }) => kind === 'e'),
      triggerChecksum: triggerSumsOf(oid)[0]?.sum ?? '0',
    });
  }

  const familyOf = indexBy(rows.relations, ({ root }) => root);
  return rows.relations
    .filter(({ root, oid }) => root === oid)
    .map((root) => describeTable(root, familyOf(root.oid)));
}
