import { failedBecause } from '../../../errors';
import { OWN_PREFIX, type Table } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { groupBy } from '../../../support/collections';
import { BINLOG_NEEDS_SUPER, classifyError, errorNumberOf } from '../errors';
import { quote, text } from '../values';
import type { JournalObjects } from './definitions';
import type { TriggerDefinition } from './triggers';

export interface InstalledTrigger extends Omit<TriggerDefinition, 'body'> {
  schema: string;
  table: string;
}

/** Every trigger, in the order in which they fire, by the qualified name of its table. */
export async function readTriggers(
  session: Session,
  schemas: Iterable<string>,
): Promise<Map<string, InstalledTrigger[]>> {
  const triggers: InstalledTrigger[] = [];
  for (const schema of schemas)
    triggers.push(
      ...(await session.rows<InstalledTrigger>(`
        SELECT EVENT_OBJECT_SCHEMA AS \`schema\`, EVENT_OBJECT_TABLE AS \`table\`, TRIGGER_NAME AS name,
          CAST(ACTION_TIMING AS CHAR) AS timing, CAST(EVENT_MANIPULATION AS CHAR) AS event
        FROM information_schema.TRIGGERS WHERE EVENT_OBJECT_SCHEMA = ${text(schema)} ORDER BY ACTION_ORDER`)),
    );
  return groupBy(triggers, ({ schema, table }) => `${quote(schema)}.${quote(table)}`);
}

export const ownAmong = ({ prefix }: JournalObjects, triggers: InstalledTrigger[] = []): InstalledTrigger[] =>
  triggers.filter(({ name }) => name.startsWith(prefix));

export const tokenAmong = (objects: JournalObjects, triggers?: InstalledTrigger[]): string | undefined =>
  ownAmong(objects, triggers)[0]?.name.slice(objects.prefix.length).split('_')[0];

export const dropTrigger = ({ schema, name }: InstalledTrigger): string =>
  `DROP TRIGGER IF EXISTS ${quote(schema)}.${quote(name)}`;

/**
 * What makes a table's triggers these. Ours stand next to the write itself: last before it, to see the row as the app's
 * leave it, and first after it, to log it before what theirs write. They change one by one, so the token is never lost.
 */
export function triggerChanges(
  objects: JournalObjects,
  table: Table,
  wanted: TriggerDefinition[],
  installed: InstalledTrigger[] = [],
): string[] {
  const slotOf = ({ timing, event }: Pick<TriggerDefinition, 'timing' | 'event'>): string =>
    `${timing} ${event}`;
  const changes = wanted.flatMap((trigger) => {
    const { name, timing, body } = trigger;
    const alike = installed.filter((other) => slotOf(other) === slotOf(trigger));
    const own = ownAmong(objects, alike);
    const inOrder = alike.filter((other) => own.includes(other) || !other.name.startsWith(OWN_PREFIX));
    if (own.length === 1 && inOrder.at(timing === 'BEFORE' ? -1 : 0)?.name === name) return [];
    const first = inOrder.find((other) => !own.includes(other));
    const order = timing === 'AFTER' && first ? `PRECEDES ${quote(first.name)} ` : '';
    return [
      ...own.map(dropTrigger),
      `CREATE TRIGGER ${quote(table.schema)}.${quote(name)} ${slotOf(trigger)} ON ${table.sql} FOR EACH ROW ${order}${body}`,
    ];
  });
  const unwanted = ownAmong(objects, installed).filter(
    (old) => !wanted.some((one) => slotOf(one) === slotOf(old)),
  );
  return [...changes, ...unwanted.map(dropTrigger)];
}

export function explainRefusal(error: unknown, { label }: Table): unknown {
  if (errorNumberOf(error) === BINLOG_NEEDS_SUPER)
    return failedBecause(
      Object.assign(error as Error, {
        text: 'With binary logging on, the server lets only a user with SUPER make triggers',
      }),
      'MISSING_PRIVILEGE',
      'Nothing was changed. Start it with --log-bin-trust-function-creators or --skip-log-bin, or use another tracker.',
    );
  return classifyError(error) === 'privilege'
    ? failedBecause(
        error,
        'MISSING_PRIVILEGE',
        `trackChanges needs the TRIGGER privilege on "${label}". Grant it, or ignore that table.`,
      )
    : error;
}
