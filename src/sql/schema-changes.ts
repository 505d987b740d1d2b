import { insertClauses } from './clauses';
import { findKeywords, readTableName, type Statement, type TableName } from './statements';
import { splitAt } from './tokens';

export type SchemaChange =
  | { action: 'create'; table: TableName; temporary: boolean }
  | { action: 'drop' | 'alter'; table: TableName }
  | { action: 'rename'; table: TableName; to: TableName };

/** What a DDL statement does to whole tables. */
export function schemaChanges(statement: Statement): SchemaChange[] {
  const { tokens, syntax } = statement;
  const keyword = findKeywords(statement, 'TABLE');
  if (statement.kind !== 'ddl' || keyword < 0 || keyword > 3) return [];
  let start = keyword + 1;
  while (/^(IF|NOT|EXISTS|ONLY)$/.test(tokens[start]?.keyword ?? '')) start++;
  const [table, next] = readTableName(tokens, start, syntax);
  const list = splitAt(tokens.slice(start), ',');
  switch (tokens[0]?.keyword) {
    case 'CREATE':
      return [{ action: 'create', table, temporary: /^TEMP/.test(tokens[keyword - 1]?.keyword ?? '') }];
    case 'DROP':
      return list.map((part) => ({ action: 'drop', table: readTableName(part, 0, syntax)[0] }));
    case 'RENAME':
      return list.map((part) => {
        const [from, to] = readTableName(part, 0, syntax);
        return { action: 'rename', table: from, to: readTableName(part, to + 1, syntax)[0] };
      });
    default: {
      if (findKeywords(statement, 'RENAME TO') !== next) return [{ action: 'alter', table }];
      const [to] = readTableName(tokens, next + 2, syntax);
      return [{ action: 'rename', table, to: { schema: to.schema ?? table.schema, name: to.name } }];
    }
  }
}

const BACKUP = '_backup';

/**
 * On SQLite, Sequelize alters a table by copying it to `<name>_backup`, dropping it and copying it back.
 * Those inserts move standing rows, and that drop loses none.
 */
export class Rebuilds {
  private readonly underway = new Set<string>();

  /** Whether this statement is one of the two copies. Show it every statement, in order. */
  isCopy(statement: Statement): boolean {
    if (statement.kind !== 'insert' || statement.syntax !== 'sqlite' || insertClauses(statement).rows)
      return false;
    const target = statement.table?.name ?? '';
    const [source, end] = readTableName(
      statement.tokens,
      findKeywords(statement, 'FROM') + 1,
      statement.syntax,
    );
    if (end !== statement.tokens.length) return false;
    if (target === source.name + BACKUP) {
      this.underway.add(source.name);
      return true;
    }
    return source.name === target + BACKUP && this.underway.delete(target);
  }

  /** Whether this change is a step of a rebuild, and so leaves the table's rows as they are. */
  isStep(change: SchemaChange): boolean {
    const { name } = change.table;
    if (name.endsWith(BACKUP) && this.underway.delete(name.slice(0, -BACKUP.length))) return true;
    return this.underway.has(name);
  }
}
