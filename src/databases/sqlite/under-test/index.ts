import type { UnderTest } from '../../../contracts/under-test';
import { messageOf } from '../../../errors';
import { verbOf } from '../../../sql/statements';
import { SqliteFollower } from './follower';
import { CONNECTION_PRAGMAS, pragmaOf, STORAGE_PRAGMAS, WRITING_PRAGMAS } from './pragmas';

// The last two are what DETACH and a checkpoint say.
const REFUSAL =
  /(within|inside) a transaction|SQLITE_ERROR: database \S+ is locked|SQLITE_LOCKED: database table is locked/;

export const sqliteUnderTest: UnderTest = {
  follow: (session) => new SqliteFollower(session),
  // Scripts arrive one statement at a time, and none but those that control transactions can commit.
  mayEndTransaction: () => false,
  needsNoTransaction: (error) => REFUSAL.test(messageOf(error)),
  isMaintenance(statement) {
    const pragma = pragmaOf(statement);
    if (!pragma) return verbOf(statement) === 'VACUUM';
    return (
      pragma.name === 'wal_checkpoint' || (pragma.value !== undefined && STORAGE_PRAGMAS.has(pragma.name))
    );
  },
  // It has no pool, and so no hook that would send one.
  isSetting: () => false,
  // As in `PRAGMA busy_timeout(100)`.
  readHasEffect(statement) {
    const { name = '', value } = pragmaOf(statement) ?? {};
    return value !== undefined && (CONNECTION_PRAGMAS.has(name) || name.endsWith('foreign_keys'));
  },
  survivesRollback(statement) {
    const name = pragmaOf(statement)?.name;
    return name ? !WRITING_PRAGMAS.has(name) : /^(ATTACH|DETACH)$/.test(verbOf(statement));
  },
};
