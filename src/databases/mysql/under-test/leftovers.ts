import type { SqlRunner } from '../../../contracts/sql-runner';
import type { Leftover } from '../../../contracts/under-test';
import { labelOf, readTableName, type TableName } from '../../../sql/statements';
import { identifier, splitAt, type Syntax, type Token } from '../../../sql/tokens';
import { callsOf, type Passage, passagesOf, statementsStarting } from '../../../sql/walk-code';
import { errorNumberOf, NO_SUCH_TABLE } from '../errors';
import { quote } from '../values';

/** No such system variable, or it is only global. */
const NO_SESSION_VARIABLE = new Set([1193, 1238]);
/** No such table, no such database (1049), or no right to it (1142). */
const CANNOT_BE_SHOWN = new Set([NO_SUCH_TABLE, 1049, 1142]);
const CHARACTER_SETS = ['character_set_client', 'character_set_results', 'collation_connection'];
/** Read, these give what the last statement made of them. Set to that, they would stick. */
const UNSET_BY_DEFAULT = /^(timestamp|insert_id)$/;

/** The LIMIT overrules the app's `sql_select_limit`. */
export const CURRENT_DATABASE = 'SELECT DATABASE() LIMIT 1';

let serial = 0;

/** The earlier value waits in a user variable, which keeps its type. */
async function saveVariable(session: SqlRunner, variable: string): Promise<string[]> {
  const copy = `@tidy_saved_${++serial}`;
  await session.run(`SET ${copy} = ${variable}`);
  return [`SET ${variable} = ${copy}, ${copy} = NULL`];
}

const userVariable = (session: SqlRunner, name: string): Leftover => ({
  name: `the variable @${name.toLowerCase()}`,
  save: () => saveVariable(session, `@${quote(name)}`),
});

const systemVariable = (session: SqlRunner, name: string): Leftover => ({
  name: `the setting ${name}`,
  save: () =>
    UNSET_BY_DEFAULT.test(name)
      ? [`SET SESSION ${name} = ${name === 'timestamp' ? 'DEFAULT' : 0}`]
      : // In a procedure the name may be that of a local variable.
        saveVariable(session, `@@session.${quote(name)}`).catch((error: Error) =>
          NO_SESSION_VARIABLE.has(errorNumberOf(error)) ? [] : Promise.reject(error),
        ),
});

const temporaryTable = (session: SqlRunner, table: TableName): Leftover => ({
  name: `the temporary table ${labelOf(table)}`,
  holdsRows: true,
  async save() {
    const schema = table.schema ?? (await session.value<string | null>(CURRENT_DATABASE));
    if (!schema) return [];
    const name = `${quote(schema)}.${quote(table.name)}`;
    const [row] = await session
      .rows<Record<string, string>>(`SHOW CREATE TABLE ${name}`)
      .catch((error: Error) => (CANNOT_BE_SHOWN.has(errorNumberOf(error)) ? [] : Promise.reject(error)));
    return row?.['Create Table']?.startsWith('CREATE TEMPORARY')
      ? []
      : [`DROP TEMPORARY TABLE IF EXISTS ${name}`];
  },
});

const currentDatabase = (session: SqlRunner): Leftover => ({
  name: 'the current database',
  async save() {
    const name = await session.value<string | null>(CURRENT_DATABASE);
    return name ? [`USE ${quote(name)}`] : [];
  },
});

export const lastInsertId = (session: SqlRunner): Leftover => ({
  name: 'LAST_INSERT_ID()',
  save: async () => [
    `DO LAST_INSERT_ID(${BigInt((await session.value('SELECT CAST(LAST_INSERT_ID() AS CHAR) LIMIT 1')) ?? 0)})`,
  ],
});

/** To deallocate one that is gone already would be an error. */
const preparedStatement = (name: string): Leftover => ({
  name: `the prepared statement ${name}`,
  save: () => [`PREPARE ${name} FROM 'DO 0'`, `DEALLOCATE PREPARE ${name}`],
});

/** A lock is held as many times as it was taken, so each call is a leftover of its own. */
const namedLock = ([name, ...rest]: Token[], mayRepeat: boolean): Leftover =>
  !mayRepeat && name?.kind === 'string' && rest.length === 0
    ? { name: `the lock ${name.text} (${++serial})`, save: () => [`DO RELEASE_LOCK(${name.text})`] }
    : { name: 'named locks', save: () => ['DO RELEASE_ALL_LOCKS()'] };

function ofSetStatement(session: SqlRunner, tokens: Token[], syntax: Syntax): Leftover[] {
  return splitAt(tokens.slice(1), ',').flatMap((assignment) => {
    const words = assignment.map(({ keyword }) => keyword);
    const end = assignment.findIndex(({ text }) => text === '=' || text === ':');
    if (/^(NAMES|CHARSET|CHARACTER|CHAR)$/.test(words[0] ?? ''))
      return CHARACTER_SETS.map((name) => systemVariable(session, name));
    // A role, or the characteristics of later transactions.
    if (end < 0) return [{ name: 'a setting' }];
    const isUserVariable = assignment[0]?.text === '@' && assignment[1]?.text !== '@';
    if (
      isUserVariable ||
      words.slice(0, end).some((word) => /^(GLOBAL|PERSIST\w*|STATEMENT|NEW)$/.test(word))
    )
      return [];
    return [systemVariable(session, identifier(assignment[end - 1], syntax).toLowerCase())];
  });
}

/** Whether it assigns one is hard to tell, and to save one that it only reads does no harm. */
function userVariablesIn({ tokens, syntax }: Passage): string[] {
  return tokens.flatMap(({ text }, at) => {
    if (text !== '@' || tokens[at - 1]?.text === '@' || tokens[at + 1]?.text === '@') return [];
    let name = identifier(tokens[at + 1], syntax);
    for (let dot = at + 2; tokens[dot]?.text === '.'; dot += 2) name += `.${tokens[dot + 1]?.text}`;
    return name ? [name] : [];
  });
}

function temporaryTablesIn(passage: Passage): TableName[] {
  return statementsStarting('CREATE', passage).flatMap((tokens) => {
    let at = tokens.slice(0, 4).findIndex(({ keyword }) => keyword === 'TEMPORARY') + 2;
    if (at < 2) return [];
    if (tokens[at]?.keyword === 'IF') at += 3;
    return [readTableName(tokens, at, passage.syntax)[0]];
  });
}

/** What a statement may leave on the connection, or with `mayRepeat` the body of a routine or trigger. */
export function leftoversOf(session: SqlRunner, code: Passage, mayRepeat = false): Leftover[] {
  const { syntax } = code;
  const passages = [...passagesOf(code)];
  const has = (verb: string): boolean => statementsStarting(verb, code).length > 0;
  return [
    ...statementsStarting('SET', code).flatMap((tokens) => ofSetStatement(session, tokens, syntax)),
    ...passages.flatMap(userVariablesIn).map((name) => userVariable(session, name)),
    ...passages
      .flatMap((passage) => callsOf(/^GET_LOCK$/, passage))
      .map(([name = []]) => namedLock(name, mayRepeat)),
    ...temporaryTablesIn(code).map((name) => temporaryTable(session, name)),
    ...statementsStarting('PREPARE', code).map(([, name]) =>
      preparedStatement(quote(identifier(name, syntax))),
    ),
    ...(has('USE') ? [currentDatabase(session)] : []),
    ...(has('EXECUTE') || has('HANDLER') ? [{ name: 'whatever dynamic SQL has left' }] : []),
  ];
}
