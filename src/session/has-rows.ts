import { mayHaveUnseenRows, type Table } from '../schema/table';
import type { Session } from './session';

export const hasRows = async (session: Session, table: Table, condition = 'TRUE'): Promise<boolean> =>
  (await session.rows(`SELECT 1 FROM ${table.from} WHERE ${condition} LIMIT 1`)).length > 0;

/** Also if this role could not see them. */
export const mayHaveRows = async (session: Session, table: Table): Promise<boolean> =>
  mayHaveUnseenRows(table) || hasRows(session, table);
