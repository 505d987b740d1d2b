import type { Inserting } from '../../contracts/inserting';
import type { SqlRunner } from '../../contracts/sql-runner';
import { insertStatement } from '../shared/insert-statement';
import { setVariables } from './settings';

export async function generatedIds(session: SqlRunner, first: string, count: number): Promise<string[]> {
  if (count === 1) return [first];
  const step = BigInt((await session.value<number>('SELECT @@auto_increment_increment')) ?? 1);
  return Array.from({ length: count }, (_, index) => String(BigInt(first) + BigInt(index) * step));
}

export const mysqlInserting: Inserting = {
  statement: insertStatement,
  defaultValue: ({ counter }) => (counter ? 'NULL' : 'DEFAULT'),
  defaultInCondition: ({ sql }) => `DEFAULT(${sql})`,
  allowZeroIds: (session) =>
    setVariables(session, { sql_mode: "concat_ws(',', nullif(@@sql_mode, ''), 'NO_AUTO_VALUE_ON_ZERO')" }),
  hasReturning: () => false,
  generatedIds,
  takesCycleOf: (rows) => rows === 1,
};
