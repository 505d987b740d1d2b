import type { SqlRunner } from '../../contracts/sql-runner';
import type { Triggers } from '../../contracts/triggers';
import { failedBecause, messageOf, TidyError, warn } from '../../errors';
import { OWN_PREFIX, type Table } from '../../schema/table';
import { restoring } from '../../session/transact';
import { tokenize } from '../../sql/tokens';
import { asTransient } from '../../sql/transient-ddl';
import { listTables } from '../../support/list-names';
import { BINLOG_NEEDS_SUPER, classifyError, errorNumberOf, NEEDS_GLOBAL_PRIVILEGE } from './errors';
import { isMariadbServer } from './server';
import { setVariables } from './settings';
import { IS_GUARDED, MUTED, withGuard, withoutGuard } from './trigger-guard';
import { quote, text } from './values';

/** Loads that overlapped would take each other's guards off. */
const LOCK = `CONCAT('${OWN_PREFIX}_triggers_', LEFT(SHA2(DATABASE(), 256), 32))`;
const LOCK_SECONDS = 60;
const TRIAL = quote(`${OWN_PREFIX}_trial`);
const NEEDS_SUPER = [NEEDS_GLOBAL_PRIVILEGE, BINLOG_NEEDS_SUPER];

interface Listed {
  name: string;
  owner: string;
  slot: string;
  isGuarded: number;
}

/** In the order in which they fire. */
const listTriggers = (session: SqlRunner): Promise<Listed[]> =>
  session.rows(`
    SELECT TRIGGER_NAME AS name, EVENT_OBJECT_TABLE AS owner, ${IS_GUARDED} AS isGuarded,
      CAST(CONCAT(ACTION_TIMING, ' ', EVENT_MANIPULATION) AS CHAR) AS slot
    FROM information_schema.TRIGGERS WHERE TRIGGER_SCHEMA = DATABASE() ORDER BY ACTION_ORDER`);

function placeAmong(all: Listed[], trigger: Listed): string {
  const alike = all.filter(({ owner, slot }) => owner === trigger.owner && slot === trigger.slot);
  const next = alike[alike.indexOf(trigger) + 1];
  return next ? `PRECEDES ${quote(next.name)} ` : '';
}

/** Makes a trigger anew with another body, and with its definer, settings and place as they were. */
async function rewrite(
  session: SqlRunner,
  all: Listed[],
  trigger: Listed,
  change: (body: string) => string,
): Promise<void> {
  const name = quote(trigger.name);
  const [shown = {}] = await session.rows<Record<string, string>>(`SHOW CREATE TRIGGER ${name}`);
  const {
    'SQL Original Statement': sql = '',
    sql_mode: mode = '',
    character_set_client: charset = '',
  } = shown;
  const tokens = tokenize(sql, 'mysql');
  const startOf = (keyword: string): number => tokens.findIndex((token) => token.keyword === keyword);
  const bodyStart = tokens[startOf('EACH') + 2]?.start;
  const body = change(sql.slice(bodyStart).replace(/;\s*$/, ''));
  const creation = sql.slice(0, bodyStart) + placeAmong(all, trigger) + body;
  const definer = sql.slice(0, tokens[startOf('TRIGGER')]?.start);
  const isMariadb = await isMariadbServer(session);
  const statements = isMariadb
    ? [creation.replace(/^CREATE/, '$& OR REPLACE')]
    : [
        // MySQL cannot replace a trigger, so a copy that does nothing first shows that it can be made again.
        `DROP TRIGGER IF EXISTS ${TRIAL}`,
        `${definer}TRIGGER ${TRIAL} ${trigger.slot} ON ${quote(trigger.owner)} FOR EACH ROW BEGIN IF FALSE THEN ${body}\n; END IF; END`,
        `DROP TRIGGER ${name}`,
        creation,
        `DROP TRIGGER ${TRIAL}`,
      ];
  const settings = {
    sql_mode: text(mode),
    collation_connection: text(shown.collation_connection ?? ''),
    // The driver's bytes stay as they are, which only ASCII survives.
    ...(!/[^\0-\x7f]/.test(sql) && { character_set_client: text(charset) }),
  };
  await restoring(await setVariables(session, settings, 'trigger_'), () =>
    session.script(asTransient(statements)),
  );
}

/** Also those that a killed load has left. */
async function removeGuards(session: SqlRunner): Promise<void> {
  await session.run(`SET ${MUTED} = NULL`);
  const all = await listTriggers(session);
  for (const trigger of all.filter(({ isGuarded }) => Number(isGuarded)))
    await rewrite(session, all, trigger, withoutGuard);
}

function warnOfGuards(tables: Table[], error: unknown): void {
  warn(
    'CANNOT_UNDO',
    `The triggers of ${listTables(tables)} could not be put back as they were (${messageOf(error)}). ` +
      `They work, inside an IF on ${MUTED}. The next call with triggers: false takes that off.`,
  );
}

/** The server hides triggers from a user who has no right to them. */
async function requireSightOfTriggers(session: SqlRunner): Promise<void> {
  const grants = await session.rows<Record<string, string>>('SHOW GRANTS');
  if (grants.some((row) => /\b(TRIGGER|ALL PRIVILEGES)\b.* ON /.test(Object.values(row).join()))) return;
  throw new TidyError(
    'MISSING_PRIVILEGE',
    'triggers: false needs the TRIGGER privilege. Nothing was changed.',
  );
}

function checkTables(tables: Table[], isOwn: boolean): void {
  const elsewhere = tables.filter(({ external }) => external);
  if (elsewhere.length > 0)
    throw new TidyError(
      'INVALID_ARGUMENT',
      `On MySQL, triggers: false reaches only the database that the instance connects to, and so not ${listTables(elsewhere)}.`,
    );
  if (!isOwn)
    throw new TidyError(
      'IMPLICIT_COMMIT',
      `On MySQL, turning off the triggers of ${listTables(tables)} would commit the transaction around this call. Use triggers: false outside a transaction, and not under trackInTransaction.`,
    );
}

/**
 * A trigger cannot be turned off, and dropping one commits. So each gets a guard that passes over our connection
 * alone. For all others it goes on working, also if this process is killed.
 */
export const mysqlTriggers: Triggers = {
  async turnOff(session, tables, isOwn) {
    await requireSightOfTriggers(session);
    const affected = tables.filter(({ triggers }) => triggers.length > 0);
    if (affected.length === 0) return {};
    checkTables(affected, isOwn);
    await session.run('COMMIT');
    if (!Number(await session.value(`SELECT GET_LOCK(${LOCK}, ${LOCK_SECONDS})`)))
      throw new TidyError(
        'LOCK_TIMEOUT',
        `Another call with triggers: false did not end within ${LOCK_SECONDS} seconds.`,
      );
    const afterEnd = (): Promise<void> =>
      restoring(
        () => session.run(`DO RELEASE_LOCK(${LOCK})`),
        () => removeGuards(session),
      ).catch((error: unknown) => warnOfGuards(affected, error));
    try {
      await session.run(`SET ${MUTED} = 1`);
      const all = await listTriggers(session);
      const isInTheWay = ({ name, owner }: Listed): boolean =>
        !name.startsWith(OWN_PREFIX) && affected.some((table) => table.name === owner);
      for (const trigger of all.filter(isInTheWay)) await rewrite(session, all, trigger, withGuard);
      await session.run('START TRANSACTION');
      return { afterEnd };
    } catch (error) {
      await afterEnd();
      if (classifyError(error) !== 'privilege' && !NEEDS_SUPER.includes(errorNumberOf(error))) throw error;
      throw failedBecause(
        error,
        'MISSING_PRIVILEGE',
        'Nothing was changed. On MySQL, triggers: false makes each trigger anew, so connect as a user who may make them.',
      );
    }
  },
};
