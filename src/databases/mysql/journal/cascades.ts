import type { Column, ForeignKey, Table } from '../../../schema/table';
import { unique } from '../../../support/collections';
import { quote } from '../values';
import { cellOf, imageOf, valueOf } from './row-images';
import type { WatchedTable } from './watched-table';

/** What happens to the rows that point at one row through one foreign key. A `move` gives them its new key. */
interface Step {
  number: number;
  foreignKey: ForeignKey;
  effect: 'delete' | 'null' | 'move';
  /** The child's columns that change. */
  changed: Column[];
  next: Step[];
  /** Two routes may lead to the same rows, and a circle would never end. */
  routes: number;
}

export type CascadeMoment = 'before delete' | 'before update' | 'after update';

/** The steps that a write to one table can set off. */
class Steps {
  readonly all: Step[] = [];

  /** After an update, only the rows that have moved are of interest. */
  constructor(private readonly onlyMoves: boolean) {}

  private reach(foreignKey: ForeignKey, effect: Step['effect'], changed: Column[]): Step[] {
    if (this.onlyMoves && effect !== 'move') return [];
    let step = this.all.find(
      (known) =>
        known.foreignKey === foreignKey &&
        known.effect === effect &&
        known.changed.length === changed.length &&
        changed.every((column) => known.changed.includes(column)),
    );
    if (!step) {
      step = { number: this.all.length, foreignKey, effect, changed, next: [], routes: 0 };
      this.all.push(step);
      step.next = foreignKey.child.referencedBy.flatMap((onward) =>
        effect === 'delete' ? this.ofDelete(onward) : this.ofUpdate(onward, effect, changed),
      );
    }
    step.routes++;
    return [step];
  }

  ofDelete(foreignKey: ForeignKey): Step[] {
    const { onDelete, columns } = foreignKey;
    if (onDelete === 'cascade') return this.reach(foreignKey, 'delete', []);
    return onDelete === 'set null' ? this.reach(foreignKey, 'null', columns) : [];
  }

  ofUpdate(foreignKey: ForeignKey, effect: 'null' | 'move', parentsChanged: Column[]): Step[] {
    const { onUpdate, columns, references } = foreignKey;
    const changed = columns.filter((_, at) => parentsChanged.includes(references[at] as Column));
    if (changed.length === 0) return [];
    if (onUpdate === 'cascade') return this.reach(foreignKey, effect, changed);
    return onUpdate === 'set null' ? this.reach(foreignKey, 'null', columns) : [];
  }
}

/** An item of the queue: a step's number, and the parent's values in hex. It is null if no row can point at those. */
const itemOf = ({ number, foreignKey }: Step, row: string): string =>
  `CONCAT('${number}', ${foreignKey.references.map((column) => `'.', HEX(${cellOf(column, row)})`).join(', ')}, ',')`;

function enqueue(step: Step, item: string): string {
  const append = `SET tidy_queue = CONCAT(tidy_queue, ${item});`;
  const appendOnce = `IF LOCATE(CONCAT(',', ${item}), tidy_queue) = 0 THEN ${append} END IF;`;
  return `IF ${item} IS NOT NULL THEN ${step.routes > 1 ? appendOnce : append} END IF;`;
}

const valueInItem = (position: number): string => `tidy_value_${position}`;

/** A locking read, since the cascade reaches rows that are newer than the transaction's snapshot too. */
function pointingAt({ child, columns, index }: ForeignKey, alias: string, values: string[]): string {
  const matches = columns.map(({ sql }, at) => `${alias}.${sql} = ${values[at]}`);
  // A scan, which the optimizer likes for a small table, would lock every row.
  const hint = index === undefined ? '' : ` FORCE INDEX (${quote(index)})`;
  return `${child.sql} AS ${alias}${hint} WHERE ${matches.join(' AND ')} LOCK IN SHARE MODE`;
}

const childrenOf = ({ foreignKey }: Step): string =>
  pointingAt(
    foreignKey,
    'child',
    foreignKey.references.map((column, at) => valueOf(column, valueInItem(at))),
  );

/** The queue grows dearer as it grows longer, so a child joins it only if the cascade goes on from there. */
function onwardItemOf(next: Step): string {
  const { foreignKey } = next;
  const onward = pointingAt(
    foreignKey,
    'onward',
    foreignKey.references.map(({ sql }) => `child.${sql}`),
  );
  return `IF(EXISTS (SELECT 1 FROM ${onward}), ${itemOf(next, 'child')}, NULL)`;
}

/** A row whose key moves is logged as gone before the update, and as new after it. */
function logChildren(step: Step, child: WatchedTable, moment: CascadeMoment, cause: string): string {
  const { effect, changed } = step;
  const fields = { run: child.objects.runOfWrite, cause, step: 'tidy_at' };
  const isRekeyed = effect === 'move' && changed.some((column) => child.key.includes(column));
  if (moment === 'after update')
    return isRekeyed
      ? `${child.log('insert', { ...fields, later: imageOf(child.key, 'child') }, childrenOf(step))};`
      : '';
  const earlier = imageOf(child.columns, 'child');
  const later = effect === 'delete' || isRekeyed ? undefined : imageOf(child.key, 'child', changed);
  return `${child.log(later ? 'update' : 'delete', { ...fields, earlier, later }, childrenOf(step))};`;
}

function enqueueOnward(step: Step): string {
  if (step.next.length === 0) return '';
  const items = step.next.map((_, at) => `tidy_next_${at}`);
  return `BEGIN
    DECLARE ${items.join(', ')} BLOB;
    DECLARE tidy_children CURSOR FOR SELECT ${step.next.map(onwardItemOf).join(', ')} FROM ${childrenOf(step)};
    OPEN tidy_children;
    BEGIN
      DECLARE EXIT HANDLER FOR NOT FOUND BEGIN END;
      LOOP
        FETCH tidy_children INTO ${items.join(', ')};
        ${step.next.map((next, at) => enqueue(next, items[at] as string)).join(' ')}
      END LOOP;
    END;
  END;`;
}

function enqueueFirst(steps: Steps, foreignKey: ForeignKey, moment: CascadeMoment): () => string {
  const from = (first: Step[], row: string): string =>
    first.map((step) => enqueue(step, itemOf(step, row))).join(' ');
  if (moment === 'before delete') {
    const first = steps.ofDelete(foreignKey);
    return () => from(first, 'OLD');
  }
  const { references } = foreignKey;
  const first = steps.ofUpdate(foreignKey, 'move', references);
  const nullable = references.filter((column) => column.nullable);
  const nulling = steps.ofUpdate(foreignKey, 'null', nullable);
  const moves = first.filter(({ effect }) => effect === 'move');
  const isChanged = `NOT (${imageOf(references, 'OLD')} <=> ${imageOf(references, 'NEW')})`;
  return () => {
    if (first.length === 0) return '';
    // Rows that point at the new values already will be found after the update, and must not pass for new ones.
    const moving = `${moment === 'before update' ? from(first, 'OLD') : ''} ${from(moves, 'NEW')}`;
    const isNulled = nullable.map(({ sql }) => `NEW.${sql} IS NULL`).join(' OR ');
    return `IF ${isChanged} THEN ${nulling.length > 0 ? `IF ${isNulled} THEN ${from(nulling, 'OLD')} ELSE ${moving} END IF;` : moving} END IF;`;
  };
}

/**
 * Cascades fire no trigger, so the parent's trigger follows the foreign keys as InnoDB is about to, and logs the rows
 * that it finds. A trigger cannot call itself, so it works off a queue. Returns nothing if there is nothing to follow.
 */
export function cascadeLogging(
  table: Table,
  moment: CascadeMoment,
  watched: ReadonlyMap<Table, WatchedTable>,
  cause: string,
): string {
  const steps = new Steps(moment === 'after update');
  // Spelled only once every route is known.
  const first = table.referencedBy.map((foreignKey) => enqueueFirst(steps, foreignKey, moment));
  const logs = steps.all.map((step) => {
    const child = watched.get(step.foreignKey.child);
    return child ? logChildren(step, child, moment, cause) : '';
  });
  if (!logs.some(Boolean)) return '';
  const width = Math.max(...steps.all.map(({ foreignKey }) => foreignKey.columns.length));
  const values = Array.from({ length: width }, (_, at) => valueInItem(at));
  const cases = steps.all.map(
    (step) => `WHEN '${step.number}' THEN BEGIN ${logs[step.number]} ${enqueueOnward(step)} END;`,
  );
  const referenced = unique(table.referencedBy.flatMap(({ references }) => references));
  const isChanged =
    moment === 'before delete'
      ? 'TRUE'
      : `NOT (${imageOf(referenced, 'OLD')} <=> ${imageOf(referenced, 'NEW')})`;
  return `IF @@foreign_key_checks AND ${isChanged} THEN BEGIN
    DECLARE tidy_queue LONGBLOB DEFAULT ',';
    DECLARE tidy_at INT DEFAULT 2;
    DECLARE tidy_item BLOB;
    DECLARE ${values.join(', ')} VARBINARY(3072);
    ${first.map((spell) => spell()).join('\n')}
    WHILE tidy_at < LENGTH(tidy_queue) DO
      SET tidy_item = SUBSTRING(tidy_queue, tidy_at, LOCATE(',', tidy_queue, tidy_at) - tidy_at);
      SET ${values.map((value, at) => `${value} = UNHEX(SUBSTRING_INDEX(SUBSTRING_INDEX(tidy_item, '.', ${at + 2}), '.', -1))`).join(', ')};
      CASE SUBSTRING_INDEX(tidy_item, '.', 1) ${cases.join('\n')} END CASE;
      SET tidy_at = tidy_at + LENGTH(tidy_item) + 1;
    END WHILE;
    IF tidy_queue IS NULL THEN SIGNAL SQLSTATE '45000' SET MYSQL_ERRNO = ${TOO_LONG}; END IF;
  END; END IF;`;
}

/** The queue has outgrown `max_allowed_packet`. */
export const TOO_LONG = 1301;
