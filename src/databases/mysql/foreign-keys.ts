import type { ForeignKeyChecks } from '../../contracts/foreign-keys';
import { restoring } from '../../session/transact';
import { errorNumberOf } from './errors';
import { setVariables } from './settings';

const NO_PARENT = [1216, 1452];

export const mysqlForeignKeys: ForeignKeyChecks = {
  // InnoDB checks foreign keys row by row and cannot defer them, so a cycle gets past them only with checks off.
  writeTogether: async (session, statements) =>
    restoring(await setVariables(session, { foreign_key_checks: 0 }), () => session.script(statements)),
  allowDangling: (session) => setVariables(session, { foreign_key_checks: 0 }, 'load_'),
  isViolation: (error) => NO_PARENT.includes(errorNumberOf(error)),
};
