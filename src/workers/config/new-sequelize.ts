import type { Sequelize } from 'sequelize';
import type * as SequelizeModule from 'sequelize';
import { messageOf, TidyError } from '../../errors';
import { DRIVERS, projectPackage } from '../../sequelize/project-packages';
import { checkSequelizeVersion } from '../../sequelize/versions';
import { unwatched } from '../../sequelize/watch-instances';
import type { NamedDatabase } from './project';

/** An instance of our own, made with the project's Sequelize and driver. It is not redirected, and logs nothing. */
export function newSequelize({ url, options }: NamedDatabase): Sequelize {
  // Neither error repeats the URL, which may hold a password.
  if (url !== undefined && !URL.canParse(url) && !url.includes('@/'))
    throw new TidyError(
      'INVALID_CONFIG',
      'The database URL is not valid. Percent-encode special characters in the password.',
    );
  const dialect = (url === undefined ? options.dialect : /^\w+/.exec(url)?.[0]) ?? '';
  const driver = Object.hasOwn(DRIVERS, dialect) ? DRIVERS[dialect] : undefined;
  if (!driver)
    throw new TidyError(
      'UNSUPPORTED_DIALECT',
      `The database's dialect must be postgres, mysql, mariadb or sqlite, but is ${dialect ? `"${dialect}"` : 'not given'}.`,
    );
  const hasOwnDriver = options.dialectModule ?? options.dialectModulePath;

  const { Sequelize } = projectPackage('sequelize') as typeof SequelizeModule;
  // The constructor writes into what it is given.
  const own = {
    ...options,
    dialectOptions: { ...options.dialectOptions },
    logging: false,
    ...(hasOwnDriver ? {} : { dialectModule: projectPackage(driver) as object }),
  };
  try {
    const db = unwatched(() => (url === undefined ? new Sequelize(own) : new Sequelize(url, own)));
    checkSequelizeVersion(db);
    return db;
  } catch (error) {
    throw error instanceof TidyError
      ? error
      : new TidyError('INVALID_CONFIG', `Sequelize refuses the database's settings: ${messageOf(error)}`);
  }
}
