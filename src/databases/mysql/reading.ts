import type { Reading } from '../../contracts/reading';
import type { Driver, ResultRow } from '../../sequelize/driver';
import { sourcesOf } from './by-key';

/** There are no cursors outside stored routines, but the drivers can stream. */
export const mysqlReading = (driver: Driver): Reading => ({
  async *pages(session, select, size) {
    const stream = session.isVirtual ? undefined : driver.stream?.(session.connection, select);
    let page: ResultRow[] = [];
    for await (const row of stream ?? (await session.rows<ResultRow>(select))) {
      if (page.push(row) < size()) continue;
      yield page;
      page = [];
    }
    yield page;
  },
  latestRows: (rows) => sourcesOf(rows).map((source) => `${source} LOCK IN SHARE MODE`),
  inUtc: ({ sql }) => `coalesce(CONVERT_TZ(${sql}, @@session.time_zone, '+00:00'), ${sql})`,
  asBytes: (text) => `CAST(${text} AS BINARY)`,
  holdsLocalTimes: ({ kind, zoned }) => kind === 'timestamp' && !zoned,
});
