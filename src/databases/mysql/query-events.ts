import { EventEmitter } from 'node:events';
import { PassThrough, type Readable } from 'node:stream';
import type { Response } from '../../sequelize/driver';

/** What mysql2 returns for a query with no callback. The rows have all arrived before the first is passed on. */
export class QueryEvents extends EventEmitter {
  constructor(response: Promise<Response>) {
    super();
    void response
      .then(
        ({ native }) => {
          for (const row of Array.isArray(native) ? native : [native]) this.emit('result', row);
        },
        (error: Error) => this.emit('error', error),
      )
      .then(() => this.emit('end'));
  }

  stream(): Readable {
    const rows = new PassThrough({ objectMode: true });
    this.on('result', (row) => rows.write(row));
    this.on('error', (error: Error) => rows.destroy(error));
    this.on('end', () => rows.end());
    return rows;
  }
}
