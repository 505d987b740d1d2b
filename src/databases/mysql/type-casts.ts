import type { Sequelize } from 'sequelize';
import { OWN_PREFIX } from '../../schema/table';
import { integerOrDigits } from '../../schema/values';
import { internals } from '../../sequelize/internals';

interface Field {
  type: string;
  name: string | (() => string);
  string(encoding?: string): string | null;
}

type TypeCast = (field: Field, next: () => unknown) => unknown;

/** Each row is one object, by column name. */
const ROW_SHAPE = { rowsAsArray: false, nestTables: false, metaAsArray: false };

/** Old versions of mysql2 let no query turn off what the connection has turned on, so a cast has to do it. */
const fixedCast: TypeCast = (field, next) => {
  if (/DECIMAL|DATE|TIMESTAMP|JSON/.test(field.type)) return field.string('utf8');
  const value = next();
  return field.type === 'LONGLONG' && typeof value === 'string' ? integerOrDigits(value) : value;
};

export const MYSQL2_FIXED = { ...ROW_SHAPE, typeCast: fixedCast, supportBigNumbers: true, jsonStrings: true };

export const MARIADB_FIXED = {
  ...ROW_SHAPE,
  typeCast: undefined,
  supportBigNumbers: true,
  bigNumberStrings: false,
  bigIntAsNumber: false,
  decimalAsNumber: false,
  insertIdAsNumber: false,
  bitOneIsBoolean: false,
  autoJsonMap: false,
  jsonStrings: true,
  dateStrings: true,
};

/** The app's conversions, or else Sequelize's, for all but our own columns. */
export function castsSparingOwnColumns(db: Sequelize): object {
  const { connectionManager: manager } = internals(db);
  const sequelizes = (manager.constructor as unknown as { _typecast: TypeCast })._typecast.bind(manager);
  const { typeCast = sequelizes } = (manager.config.dialectOptions ?? {}) as { typeCast?: unknown };
  const cast: TypeCast = (field, next) => {
    const name = typeof field.name === 'string' ? field.name : field.name();
    return typeof typeCast === 'function' && !name.startsWith(OWN_PREFIX)
      ? (typeCast as TypeCast)(field, next)
      : next();
  };
  return { ...ROW_SHAPE, typeCast: cast };
}
