import { NO_ROWS } from '../contracts/change-detection';
import { failedBecause, TidyError } from '../errors';
import type { InstanceState } from '../instance/state';
import { timeoutError } from '../instance/timeout-errors';
import { columnList, type Table, writableColumns } from '../schema/table';
import type { Exact } from '../schema/values';
import type { TableSelector } from '../session/model-tables';
import type { Session } from '../session/session';
import { restoring } from '../session/transact';
import { Deadline } from '../support/clock';
import { ComparedTables } from './compared-tables';
import { type ReadingConnection, withDirectSession } from './reading-connection';
import { digesterOf } from './row-digests';
import { type Outcomes, TableComparison, type TableDifference } from './table-comparison';
import { type ImageRow, TableImage } from './table-image';

/** What a database held at one time. Images share the tables that did not change between them. */
interface DatabaseImage {
  /** By qualified name. */
  tables: Map<string, { image: TableImage; checksum: string | undefined }>;
  schemas: Set<string>;
}

/** An image to compare with. */
export interface Expectation {
  image: DatabaseImage;
  /** By qualified name: what has happened since, and is not to count. */
  excused?: Map<string, Outcomes[]>;
}

export interface Inspection {
  image: DatabaseImage;
  differences: TableDifference[];
}

export interface ReaderOptions {
  ignore?: readonly TableSelector[] | undefined;
  timeout: number;
  /** Where a transaction cannot see both, others' commits matter more than its own rows. */
  wantsCommits?: boolean;
}

interface ReadingPurpose {
  expected: Expectation | undefined;
  limit: number;
  makesImage: boolean;
}

/** For the compressed values of one image. A table gets half of what is left, so a large one starves no other. */
const ROOM_FOR_VALUES = 32 * 2 ** 20;
const LEAST_ROOM = 64 * 2 ** 10;
/** A page is as many rows as make about this much text, so that wide rows take no more memory than narrow ones. */
const CHARACTERS_PER_PAGE = 200_000;
const MOST_ROWS_PER_PAGE = 1000;

async function* rowsOf(session: Session, table: Table): AsyncIterable<ImageRow[]> {
  // A generated column follows from the others, or on MariaDB perhaps from the clock.
  const digestOf = digesterOf(table, writableColumns(table));
  let size = 16;
  for await (const page of session.dialect.changeDetection.pages(session, table, () => size)) {
    let characters = 1;
    const rows = page.map((row) => {
      // Several times quicker than looking each column up by name.
      const values = Object.values(row).slice(0, table.columns.length) as Exact[];
      for (const exact of values) characters += exact?.length ?? 1;
      return { table, values, isWhole: true, digest: digestOf(values) };
    });
    size = Math.min(
      size * 8,
      MOST_ROWS_PER_PAGE,
      Math.ceil((CHARACTERS_PER_PAGE * rows.length) / characters) || 1,
    );
    yield rows;
  }
}

/** The same values mean something else under other columns. */
const layoutOf = ({ columns, key }: Table): string =>
  JSON.stringify([columns.map(({ name, type }) => [name, type]), columnList(key)]);

/** Reads a database, and compares it with an earlier image. It asks nothing of any tracker. */
export class DatabaseReader {
  private readonly compared: ComparedTables;

  constructor(
    private readonly instance: InstanceState,
    private readonly options: ReaderOptions,
  ) {
    this.compared = new ComparedTables(options.ignore ?? []);
  }

  /** A new image, and how it differs from the expected one, if any. Up to `limit` rows of a table are listed. */
  inspect(reading: ReadingConnection, expected?: Expectation, limit = 0): Promise<Inspection> {
    return this.read(reading, { expected, limit, makesImage: true });
  }

  /** As {@link inspect}, without the time and memory for a new image. */
  async compare(
    reading: ReadingConnection,
    expected: Expectation,
    limit: number,
  ): Promise<TableDifference[]> {
    return (await this.read(reading, { expected, limit, makesImage: false })).differences;
  }

  private async read(reading: ReadingConnection, purpose: ReadingPurpose): Promise<Inspection> {
    const { instance } = this;
    const { timeout, wantsCommits = false } = this.options;
    const attempt = (): Promise<Inspection> =>
      withDirectSession(instance, reading, wantsCommits, async (session) =>
        restoring(await session.dialect.changeDetection.beginReading(session, timeout), () =>
          this.readTables(session, purpose),
        ),
      );
    try {
      return await attempt().catch((error: unknown) => {
        if (error instanceof TidyError || instance.dialect.classifyError(error) === 'lock') throw error;
        // Someone may have changed a table or a right after the catalogue was read. Any other error comes again.
        this.compared.forget();
        return attempt();
      });
    } catch (error) {
      const failure = instance.dialect.classifyError(error);
      if (failure === 'lock')
        throw timeoutError(instance, new Deadline(timeout), 'a lock on a table to compare', error);
      const code = failure === 'privilege' ? 'MISSING_PRIVILEGE' : 'DATABASE_ERROR';
      throw failedBecause(error, code, 'The database could not be read, so nothing was compared.');
    }
  }

  private async readTables(
    session: Session,
    { expected, limit, makesImage }: ReadingPurpose,
  ): Promise<Inspection> {
    const { tables, ignored, schemas } = await this.compared.select(session);
    const checksums = await session.dialect.changeDetection.checksums(session, tables);
    const image: DatabaseImage = { tables: new Map(), schemas };
    const differences: (TableDifference | undefined)[] = [];
    const comparisonOf = (table: Table): TableComparison | undefined => {
      // Another database comes into view when a model names it, which does not make its rows new.
      if (!expected || (table.external && !expected.image.schemas.has(table.schema))) return undefined;
      const earlier = expected.image.tables.get(table.sql)?.image ?? new TableImage(table);
      return new TableComparison(table, earlier, expected.excused?.get(table.sql) ?? [], limit);
    };

    let room = ROOM_FOR_VALUES;
    for (const [index, table] of tables.entries()) {
      const checksum = checksums[index] && checksums[index] + layoutOf(table);
      let entry = expected?.image.tables.get(table.sql);
      if (checksum === undefined || entry?.checksum !== checksum) {
        entry = { image: new TableImage(table, Math.max(LEAST_ROOM, room / 2)), checksum };
        const comparison = comparisonOf(table);
        for await (const rows of checksums[index] === NO_ROWS ? [] : rowsOf(session, table)) {
          if (makesImage) entry.image.add(rows);
          for (const row of rows) comparison?.see(row);
        }
        differences.push(comparison?.finish());
      }
      image.tables.set(table.sql, entry);
      room -= entry.image.valueBytes;
    }
    for (const [name, dropped] of expected?.image.tables ?? []) {
      if (!image.tables.has(name) && !ignored.has(name))
        differences.push(comparisonOf(dropped.image.table)?.finish());
    }
    return { image, differences: differences.flatMap((difference) => difference ?? []) };
  }
}
