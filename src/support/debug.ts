import { debuglog } from 'node:util';

/** Prints under `NODE_DEBUG=sequelize-tidy`. */
export const debug = debuglog('sequelize-tidy');
