import { type Column, OWN_PREFIX, type Table } from '../../../schema/table';
import { unique } from '../../../support/collections';
import { cascadeLogging, TOO_LONG } from './cascades';
import { digest, EVERY_TABLE, originalValue, RESTORING, UNLOGGED } from './definitions';
import { cellOf, imageOf, imageOfRequired, valueOf } from './row-images';
import type { Loss, WatchedTable } from './watched-table';
import { NO_SUCH_COLUMN, NO_SUCH_TABLE } from '../errors';

/** Also an index that is gone (1176), and a collation that has changed (1267). */
const OUT_OF_DATE = [NO_SUCH_COLUMN, NO_SUCH_TABLE, 1176, 1267];

export interface TriggerDefinition {
  /** It ends in a digest of the body, so the names alone tell whether a table's triggers are up to date. */
  name: string;
  timing: 'BEFORE' | 'AFTER';
  event: 'INSERT' | 'UPDATE' | 'DELETE';
  body: string;
}

/** The columns that the app's triggers may set. A trigger can only set one that it names. */
export function columnsSetByTriggers({ table, columns }: WatchedTable): Column[] {
  const code = table.triggers
    .flatMap(({ body = '' }) => (/\bNEW\b/i.test(body) ? body : []))
    .join()
    .toLowerCase();
  return columns.filter(
    ({ name }) =>
      code.includes(name.toLowerCase().replaceAll('`', '``')) || code.includes(name.toLowerCase()),
  );
}

/** During an undo, takes back what the app's triggers have just done to the new row. */
function resetNewRow(watched: WatchedTable): string {
  const resets = columnsSetByTriggers(watched).map((column, at) => {
    const reset = `SET NEW.${column.sql} = ${valueOf(column, originalValue(at))};`;
    // A variable holds JSON as text, which MySQL may misread.
    return column.type === 'json'
      ? `IF NOT (${cellOf(column, 'NEW')} <=> ${originalValue(at)}) THEN ${reset} END IF;`
      : reset;
  });
  return resets.length > 0 ? `IF ${RESTORING} = '${watched.token}' THEN ${resets.join(' ')} END IF;` : '';
}

/** SQL for whether no run wants the writes of outsiders. Those count only in the journal's own database, which the guard has passed. */
function nobodyListens({ objects, table }: WatchedTable): string {
  const listeners = objects.listenerLocks.map((lock) => `IS_USED_LOCK(${lock})`).join(', ');
  return table.schema === objects.schema ? `COALESCE(${listeners}) IS NULL` : 'TRUE';
}

/**
 * After someone's `ALTER TABLE` it may name what is no longer there. That must not fail the write, so it notes the loss.
 * The tests stand apart, since the server resolves the whole of a condition for each row, also what it then skips.
 */
function logging(watched: WatchedTable, statements: string): string {
  const { objects, token } = watched;
  const noting = (loss: Loss): string =>
    `BEGIN DECLARE EXIT HANDLER FOR ${NO_SUCH_TABLE} BEGIN END; ${watched.log(loss, { run: objects.runOfWrite })}; END`;
  return (
    statements &&
    `tidy_logging: BEGIN
    DECLARE EXIT HANDLER FOR ${OUT_OF_DATE.join(', ')} ${noting('altered')};
    DECLARE EXIT HANDLER FOR ${TOO_LONG} ${noting('too long')};
    IF ${UNLOGGED} IN (${EVERY_TABLE}, '${token}') THEN LEAVE tidy_logging; END IF;
    IF ${objects.runVariable} IS NULL THEN IF ${nobodyListens(watched)} THEN LEAVE tidy_logging; END IF; END IF;
    ${statements}
  END;`
  );
}

/** MariaDB fires `AFTER UPDATE` also for a row that `IGNORE` has passed over. Its new key may be that of another row. */
function unlessPassedOver({ table, columns, key, hasKey }: WatchedTable, statements: string): string {
  const exists = (row: string, lookup: Column[], equals: string): string => {
    const conditions = [
      ...lookup.map(({ sql }) => `own.${sql} ${equals} ${row}.${sql}`),
      `${imageOf(columns, 'own')} = ${imageOf(columns, row)}`,
    ];
    return `EXISTS (SELECT 1 FROM ${table.sql} AS own WHERE ${conditions.join(' AND ')} LOCK IN SHARE MODE)`;
  };
  const indexed = unique([
    ...table.uniques.flat(),
    ...table.foreignKeys.flatMap((foreignKey) => foreignKey.columns),
  ]);
  // With a key, it does no harm to log a change to the other columns that did not happen.
  const decisive = unique([
    ...(hasKey ? key : table.hasComplexUnique ? columns : indexed),
    ...table.referencedBy.flatMap(({ references }) => references),
  ]);
  if (decisive.length === 0) return statements;
  const signs = hasKey
    ? [exists('OLD', key, '=')]
    : [...table.uniques.map((lookup) => exists('OLD', lookup, '=')), `NOT ${exists('NEW', indexed, '<=>')}`];
  return `BEGIN
    DECLARE tidy_happened BOOL DEFAULT TRUE;
    IF NOT (${imageOf(decisive, 'OLD')} <=> ${imageOf(decisive, 'NEW')}) THEN SET tidy_happened = NOT (${signs.join(' OR ')}); END IF;
    IF tidy_happened THEN ${statements} END IF;
  END;`;
}

export function triggersOf(
  watched: WatchedTable,
  all: ReadonlyMap<Table, WatchedTable>,
): TriggerDefinition[] {
  const { table, token, columns, key } = watched;
  // A write that IGNORE passes over fires only the first of its two triggers. This ties their entries together.
  const variable = `@${OWN_PREFIX}_cause_${token}`;
  const [beforeUpdate, afterUpdate, beforeDelete] = (
    ['before update', 'after update', 'before delete'] as const
  ).map((moment) => cascadeLogging(table, moment, all, variable));
  const before = (cascades = ''): string =>
    logging(watched, cascades && `SET ${variable} = UUID_SHORT(); ${cascades}`);
  const earlier = imageOf(columns, 'OLD');
  const later = (table.hasPrimaryKey ? imageOfRequired : imageOf)(key, 'NEW');
  const run = watched.objects.runOfWrite;
  const causeOf = (cascades?: string): string | undefined => (cascades ? variable : undefined);
  const bodies: [TriggerDefinition['timing'], TriggerDefinition['event'], string][] = [
    ['BEFORE', 'INSERT', resetNewRow(watched)],
    ['BEFORE', 'UPDATE', resetNewRow(watched) + before(beforeUpdate)],
    ['BEFORE', 'DELETE', before(beforeDelete)],
    ['AFTER', 'INSERT', logging(watched, `${watched.log('insert', { run, later })};`)],
    [
      'AFTER',
      'UPDATE',
      logging(
        watched,
        unlessPassedOver(
          watched,
          `${watched.log('update', { run, cause: causeOf(beforeUpdate), earlier, later })}; ${afterUpdate}`,
        ),
      ),
    ],
    [
      'AFTER',
      'DELETE',
      logging(watched, `${watched.log('delete', { run, cause: causeOf(beforeDelete), earlier })};`),
    ],
  ];
  return bodies
    .filter(([, , body]) => body !== '')
    .map(([timing, event, body]) => ({
      name: `${watched.objects.prefix}${token}_${digest(timing + event + body)}`,
      timing,
      event,
      body: `BEGIN ${body} END`,
    }));
}
