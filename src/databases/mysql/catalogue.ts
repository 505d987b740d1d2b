import type { CatalogueReader } from '../../contracts/catalogue-reader';
import type { SqlRunner } from '../../contracts/sql-runner';
import { listed, type TableDescription } from '../../schema/catalogue';
import { OWN_PREFIX, referentialAction, type Trigger } from '../../schema/table';
import { groupBy } from '../../support/collections';
import { checksJson, columnFields, type ColumnRow, describeColumn } from './columns';
import { mysqlRoutines } from './routines';
import { isMariadbServer } from './server';
import {
  type Generation,
  isDdlRunning,
  mayBeReplaced,
  readTableIds,
  REPLACING_STATEMENTS,
  statementCounts,
} from './table-generations';
import { IS_GUARDED, MUTED } from './trigger-guard';
import { quote, text } from './values';

type Row<Field extends string> = Record<Field | 'owner', string>;

const DDL_STATEMENTS = [
  ...REPLACING_STATEMENTS,
  'alter_table',
  'create_index',
  'drop_index',
  'create_trigger',
  'drop_trigger',
];

const isApps = (name: string): string => `LEFT(${name}, ${OWN_PREFIX.length}) <> '${OWN_PREFIX}'`;

/** One database at a time: only then does MariaDB leave the others' files unopened. */
async function readSchema(
  session: SqlRunner,
  schema: string,
  isMariadb: boolean,
  external: boolean,
): Promise<TableDescription[]> {
  const read = async <T extends Row<never>>(
    fields: string,
    view: string,
    rest = '',
    schemaField = 'TABLE_SCHEMA',
  ): Promise<Map<string, [T, ...T[]]>> =>
    groupBy(
      await session.rows<T>(
        `SELECT ${fields} FROM information_schema.${view} WHERE ${schemaField} = ${text(schema)} ${rest}`,
      ),
      ({ owner }) => owner,
    );
  const ids = await readTableIds(session, schema, isMariadb);
  const tables = await read<Row<'type' | 'created'> & { plainEngine: string | null }>(
    `TABLE_NAME AS owner, TABLE_TYPE AS type, CAST(CREATE_TIME AS CHAR) AS created,
      IF(ENGINE IN (SELECT ENGINE FROM information_schema.ENGINES WHERE TRANSACTIONS = 'YES'), NULL, ENGINE) AS plainEngine`,
    'TABLES',
    `AND TABLE_TYPE IN ('BASE TABLE', 'SYSTEM VERSIONED') AND ${isApps('TABLE_NAME')} ORDER BY 1`,
  );
  const columns = await read<Row<never> & ColumnRow>(
    `TABLE_NAME AS owner, ${columnFields(isMariadb)}`,
    'COLUMNS',
    'ORDER BY ORDINAL_POSITION',
  );
  const indexes = await read<Row<'name' | 'field' | 'type'> & { part: unknown; isShared: unknown }>(
    'TABLE_NAME AS owner, INDEX_NAME AS name, COLUMN_NAME AS field, SUB_PART AS part, NON_UNIQUE AS isShared, INDEX_TYPE AS type',
    'STATISTICS',
    `AND INDEX_TYPE NOT IN ('FULLTEXT', 'SPATIAL') ${isMariadb ? '' : "AND (NON_UNIQUE = 0 OR IS_VISIBLE = 'YES')"} ORDER BY INDEX_NAME, SEQ_IN_INDEX`,
  );
  const keys = await read<Row<'name' | 'field' | 'parentSchema' | 'parent' | 'reference'>>(
    'TABLE_NAME AS owner, CONSTRAINT_NAME AS name, COLUMN_NAME AS field, REFERENCED_TABLE_SCHEMA AS parentSchema, REFERENCED_TABLE_NAME AS parent, REFERENCED_COLUMN_NAME AS reference',
    'KEY_COLUMN_USAGE',
    'AND REFERENCED_TABLE_NAME IS NOT NULL ORDER BY CONSTRAINT_NAME, ORDINAL_POSITION',
  );
  const rules = await read<Row<'name' | 'onDelete' | 'onUpdate'>>(
    'TABLE_NAME AS owner, CONSTRAINT_NAME AS name, DELETE_RULE AS onDelete, UPDATE_RULE AS onUpdate',
    'REFERENTIAL_CONSTRAINTS',
    '',
    'CONSTRAINT_SCHEMA',
  );
  const triggers = await read<Row<'name' | 'event' | 'body'>>(
    'EVENT_OBJECT_TABLE AS owner, TRIGGER_NAME AS name, EVENT_MANIPULATION AS event, CAST(ACTION_STATEMENT AS CHAR) AS `body`',
    'TRIGGERS',
    `AND ${isApps('TRIGGER_NAME')} AND (${MUTED} IS NULL OR NOT ${IS_GUARDED})`,
    'EVENT_OBJECT_SCHEMA',
  );
  // MariaDB's JSON is LONGTEXT with a check.
  const checks = isMariadb
    ? await read<Row<'clause'>>(
        'TABLE_NAME AS owner, CHECK_CLAUSE AS clause',
        'CHECK_CONSTRAINTS',
        '',
        'CONSTRAINT_SCHEMA',
      )
    : undefined;

  // Read last, so that it covers whatever happened to the tables while they were read.
  const replacements = await statementCounts(session, REPLACING_STATEMENTS);
  const truncations = Number(await statementCounts(session, ['truncate']));

  return [...tables].map(([name, [{ type, created, plainEngine }]]) => {
    const allIndexes = [...groupBy(indexes.get(name) ?? [], (index) => index.name)];
    const uniques = new Map(allIndexes.filter(([, [{ isShared }]]) => !Number(isShared)));
    const indexOn = (fields: { field: string }[]): string | undefined =>
      allIndexes.find(([, parts]) =>
        fields.every(({ field }, at) => parts[at]?.field === field && parts[at].part === null),
      )?.[0];
    const plain = [...uniques.values()].filter((parts) =>
      parts.every(({ field, part }) => field && part === null),
    );
    const isJson = (column: string): boolean =>
      checks?.get(name)?.some(({ clause }) => checksJson(clause, column)) ?? false;
    const sql = `${quote(schema)}.${quote(name)}`;
    return {
      schema,
      name,
      sql,
      from: sql,
      columns: (columns.get(name) ?? []).map((column) =>
        describeColumn(column, isJson(column.name), isMariadb),
      ),
      primaryKey: uniques.get('PRIMARY')?.map(({ field }) => field) ?? [],
      uniques: plain.map((parts) => parts.map(({ field }) => field)),
      hasComplexUnique: plain.length < uniques.size,
      hasHashedUnique: plain.some(([index]) => index.type === 'HASH'),
      foreignKeys: [...groupBy(keys.get(name) ?? [], (key) => key.name)].map(([constraint, parts]) => {
        const rule = rules.get(name)?.find((candidate) => candidate.name === constraint);
        return {
          parent: { schema: parts[0].parentSchema, name: parts[0].parent },
          columns: parts.map(({ field }) => field),
          references: parts.map(({ reference }) => reference),
          onDelete: referentialAction(rule?.onDelete ?? 'CASCADE'),
          onUpdate: referentialAction(rule?.onUpdate ?? 'CASCADE'),
          index: indexOn(parts),
        };
      }),
      triggers: (triggers.get(name) ?? []).map(
        (row) =>
          ({
            name: row.name,
            events: [row.event.toLowerCase()],
            sql: '',
            body: row.body || undefined,
          }) as Trigger,
      ),
      partitions: [],
      keepsHistory: type === 'SYSTEM VERSIONED',
      engineWithoutRollback: plainEngine ?? undefined,
      generation: {
        id: ids.get(`${schema}/${name}`) ?? created,
        isNumbered: ids.has(`${schema}/${name}`),
        replacements,
        truncations,
      } satisfies Generation,
      // A trigger here can only fail a delete, which is not silent.
      mayResistDeletes: false,
      external,
    };
  });
}

export const mysqlCatalogue: CatalogueReader = {
  databaseName: async (session) => (await session.value('SELECT DATABASE()')) ?? '',

  schemaVersion: (session) => statementCounts(session, DDL_STATEMENTS),
  mayBeReplaced,
  nameScope: async (session) => ({ schema: (await session.value('SELECT DATABASE()')) ?? undefined }),
  routines: mysqlRoutines,

  async referringSchemas(session) {
    const sql =
      'SELECT DISTINCT CONSTRAINT_SCHEMA AS name FROM information_schema.REFERENTIAL_CONSTRAINTS WHERE UNIQUE_CONSTRAINT_SCHEMA = DATABASE()';
    return (await session.rows<{ name: string }>(sql)).map(({ name }) => name);
  },

  async readTables(session, schemas) {
    const defaultSchema = await this.databaseName(session);
    const isMariadb = await isMariadbServer(session);
    const isProvisional = await isDdlRunning(session, [defaultSchema, ...schemas]);
    const tables: TableDescription[] = [];
    for (const schema of new Set([defaultSchema, ...schemas])) {
      tables.push(...(await readSchema(session, schema, isMariadb, schema !== defaultSchema)));
    }
    return { tables: tables.map(listed), defaultSchema, isProvisional };
  },
};
