import fc from 'fast-check';
import { DataTypes, Sequelize } from 'sequelize';
import { expect, it } from 'vitest';
import { defineFactory } from '../../src';
import {
  isMariadb,
  isMysql,
  isPostgres,
  isSqlite,
  onEachDatabase,
  onePerFamily,
  openDatabase,
} from '../support/databases';

const settings = { seed: Number(process.env.SEED ?? 20261224), numRuns: Number(process.env.RUNS ?? 20) };
const { BOOLEAN, DATE, DATEONLY, DECIMAL, DOUBLE, INTEGER, STRING, TEXT } = DataTypes;

/** Each gives a column's SQL type, the model's, and a check. `n` is from 0 to 11. All allow at least 40 values but `few`. */
const KINDS = {
  text: () => ({ sql: 'text', type: TEXT, few: true }),
  short: (_, n) => ({ sql: `varchar(${2 + n})`, type: STRING }),
  fixed: (c, n) => ({ sql: 'varchar(40)', type: STRING, check: `length(${c}) = ${2 + 3 * n}` }),
  long: (c, n) => ({ sql: 'varchar(80)', type: STRING, check: `length(${c}) BETWEEN ${20 + n} AND 70` }),
  upper: (c) => ({ sql: 'varchar(12)', type: STRING, check: `${c} = upper(${c}) AND ${c} <> ''` }),
  like: (c) => ({ sql: 'varchar(60)', type: STRING, check: `${c} LIKE 'sku-%'` }),
  listed: (c) => ({
    sql: 'varchar(10)',
    type: STRING,
    check: `${c} IN ('it''s', 'open', 'shut')`,
    few: true,
  }),
  either: (c) => ({ sql: 'int', type: INTEGER, check: `${c} = 7 OR ${c} = -9`, few: true }),
  labels: (c, _, target, domain) =>
    isSqlite(target)
      ? KINDS.listed(c)
      : {
          sql: isMysql(target) ? "enum('low', 'high')" : domain("TYPE $ AS ENUM ('low', 'high')"),
          type: STRING,
          few: true,
        },
  domain: (c, n, target, domain) =>
    isPostgres(target)
      ? { sql: domain(`DOMAIN $ AS varchar(${6 + n}) CHECK (VALUE ~ '^[A-Z]{2}[0-9]{3}$')`), type: STRING }
      : KINDS.upper(c),
  range: (c, n) => ({
    sql: 'smallint',
    type: INTEGER,
    check: `${c} > ${100 * n - 500} AND ${c} <= ${100 * n - 440}`,
  }),
  negative: (c, n) => ({ sql: 'int', type: INTEGER, check: `${c} < ${-n} AND ${c} NOT IN (-20, -1)` }),
  small: () => ({ sql: 'smallint', type: INTEGER }),
  money: (c, n) => ({ sql: `decimal(${3 + (n % 4)}, 2)`, type: DECIMAL, check: `${c} > 0` }),
  share: (c) => ({ sql: 'double precision', type: DOUBLE, check: `${c} > 0 AND ${c} < 1` }),
  flag: (c, n) => ({ sql: 'boolean', type: BOOLEAN, check: n % 2 ? `${c} = true` : undefined, few: true }),
  day: (c, n) => ({
    sql: 'date',
    type: DATEONLY,
    check: `${c} ${n % 2 ? '>' : '<'} '${1990 + 4 * n}-06-01'`,
  }),
  moment: () => ({ sql: '$MOMENT', type: DATE }),
  json: () => ({ sql: '$JSON', type: DataTypes.JSON, few: true }),
};

const small = fc.nat(11);
const tables = fc.array(
  fc.record({
    key: fc.constantFrom('counter', 'counter', 'text', 'number', 'parent'),
    columns: fc.array(
      fc.record({
        kind: fc.constantFrom(...Object.keys(KINDS)),
        n: small,
        unique: fc.constantFrom('no', 'no', 'alone', 'jointly', 'partly', 'lower'),
        isMapped: fc.nat(4).map(Boolean),
      }),
      { maxLength: 5 },
    ),
    order: fc.constantFrom(undefined, 'int', 'date', '$MOMENT'),
    parents: fc.array(fc.record({ table: small, isAssociated: fc.boolean(), sharesTenant: fc.boolean() }), {
      maxLength: 2,
    }),
    hasModel: fc.nat(4).map(Boolean),
    hasHook: fc.boolean(),
  }),
  { minLength: 1, maxLength: 4 },
);

const KEYS = { counter: ['int', INTEGER], number: ['int', INTEGER], text: ['varchar(6)', STRING] };

/** Returns the statements that make the tables, and defines models that declare none of their constraints. */
function design(target, db, shapes, prefix) {
  const [before, creates, after] = [[], [], []];
  const domain = (sql) => {
    before.push(`CREATE ${sql.replace('$', `${prefix}_type${before.length}`)}`);
    return `${prefix}_type${before.length - 1}`;
  };
  const keyOf = (at) => KEYS[shapes[at].key] ?? (at > 0 ? keyOf(at - 1) : KEYS.number);
  const associations = [];
  const models = shapes.map(({ key, columns, order, parents, hasModel, hasHook }, at) => {
    const name = `${prefix}_${at}`;
    const parts = [
      key === 'counter' ? 'id $ID' : `id ${keyOf(at)[0]} NOT NULL PRIMARY KEY`,
      'tenant int NOT NULL',
    ];
    const constraints = ['UNIQUE (tenant, id)'];
    const attributes = {
      tenant: INTEGER,
      id: { type: keyOf(at)[1], primaryKey: true, autoIncrement: key === 'counter' },
    };
    const refer = (own, parent, references) => {
      const sql = `FOREIGN KEY (${own}) REFERENCES ${prefix}_${parent} (${references})`;
      if (isSqlite(target)) constraints.push(sql);
      else after.push(`ALTER TABLE ${name} ADD ${sql}`);
    };
    if (key === 'parent' && at > 0) refer('id', at - 1, 'id');
    columns.forEach(({ kind, n, unique, isMapped }, index) => {
      const column = `c${index}`;
      const { sql, type, check, few } = KINDS[kind](column, n, target, domain);
      parts.push(`${column} ${sql} NOT NULL`);
      if (check) constraints.push(`CHECK (${check})`);
      if (isMapped) attributes[column] = type;
      const terms = {
        alone: `(${column})`,
        jointly: `(tenant, ${column})`,
        partly: !isMysql(target) && `(${column}) WHERE tenant > 0`,
        lower: !isMariadb(target) && type === STRING && `((lower(${column})))`,
      }[unique];
      if (terms && !few) after.push(`CREATE UNIQUE INDEX ${name}_${column} ON ${name} ${terms}`);
    });
    if (order) {
      parts.push(...['last', 'middle', 'first'].map((one) => `${one}_at ${order} NOT NULL`));
      constraints.push('CHECK (first_at < middle_at)', 'CHECK (last_at > middle_at)');
      for (const one of ['last_at', 'first_at'])
        attributes[one] = { int: INTEGER, date: DATEONLY, $MOMENT: DATE }[order];
    }
    parents.forEach(({ table, isAssociated, sharesTenant }, index) => {
      const [column, parent] = [`p${index}`, table % shapes.length];
      parts.push(`${column} ${keyOf(parent)[0]} NOT NULL`);
      refer(...(sharesTenant ? [`tenant, ${column}`, parent, 'tenant, id'] : [column, parent, 'id']));
      if (isAssociated) associations.push([at, parent, column]);
    });
    creates.push(`CREATE TABLE ${name} (${[...parts, ...constraints].join(', ')})`);
    const hooks = hasHook ? { beforeCreate: (row) => void row.tenant } : {};
    return hasModel || at === 0
      ? db.define(name, attributes, { freezeTableName: true, timestamps: false, hooks })
      : undefined;
  });
  for (const [child, parent, foreignKey] of associations)
    if (models[parent])
      models[child]?.belongsTo(models[parent], { as: `by_${foreignKey}`, foreignKey, constraints: false });
  return { statements: [...before, ...creates, ...after], models: models.filter(Boolean) };
}

onEachDatabase((target) => {
  it(
    'creates rows for models that declare none of the constraints of their tables',
    { timeout: 60_000 + 2000 * settings.numRuns },
    async () => {
      const { url, sql } = await openDatabase(target);
      let round = 0;
      const property = fc.asyncProperty(tables, async (shapes) => {
        const db = new Sequelize(url, { logging: false });
        const { statements, models } = design(target, db, shapes, `t${round++}`);
        try {
          await sql(...statements);
          for (const model of models) {
            const factory = defineFactory(model);
            const rows = [await factory.create(), ...(await factory.createList(2))];
            expect(await model.count({ where: { id: rows.map(({ id }) => id) } })).toBe(3);
          }
        } catch (error) {
          throw new Error(`${error.message}\n${statements.join(';\n')}`, { cause: error });
        } finally {
          await db.close();
        }
      });
      await fc.assert(property, { ...settings, endOnFailure: true });
    },
  );
}, onePerFamily);
