import type { Call } from '../../database/pipeline';
import { transact } from '../../database/transact';
import { warn } from '../../errors';
import { schemaChanges } from '../../sql/schema-changes';
import { isWrite, textOf, type TableName } from '../../sql/statements';

async function holdsRows({ session }: Call, { schema, name }: TableName): Promise<boolean> {
  const { dialect } = session;
  const sql = `SELECT 1 FROM ${schema === undefined ? '' : `${dialect.quote(schema)}.`}${dialect.quote(name)} LIMIT 1`;
  const probe = (): Promise<unknown[]> => session.rows(sql);
  // The table need not exist.
  return (
    (
      await (session.inTransaction && dialect.abortsOnError ? transact(session, probe) : probe()).catch(
        () => [],
      )
    ).length > 0
  );
}

/** DDL is not undone. Setting up empty tables before the first write is expected; of any other DDL the next clean speaks. */
export class DdlNotice {
  private hasWritten = false;
  private statements: string[] = [];

  /** Call the result once the statements have succeeded. */
  async before(call: Call): Promise<() => void> {
    const noted: string[] = [];
    for (const statement of call.statements) {
      this.hasWritten ||= isWrite(statement);
      if (statement.kind !== 'ddl' || /^TEMP/.test(statement.tokens[1]?.keyword ?? '')) continue;
      const changes = schemaChanges(statement).filter(({ action }) => action !== 'create');
      let matters = this.hasWritten && !/\bIF NOT EXISTS\b/i.test(statement.sql);
      for (const { table } of changes) matters ||= await holdsRows(call, table);
      if (matters) noted.push(textOf(statement).slice(0, 80));
    }
    return () => void this.statements.push(...noted);
  }

  report(): void {
    const [first] = this.statements;
    const more = this.statements.length > 1 ? ` and ${this.statements.length - 1} more` : '';
    if (first)
      warn(
        'CANNOT_UNDO',
        `clean() does not undo DDL, nor bring back the data that it dropped: ${first}${more}.`,
      );
    this.statements = [];
  }
}
