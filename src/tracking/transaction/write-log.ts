import type { Request, Response } from '../../sequelize/drivers/driver';
import type { Statement } from '../../sql/statements';
import { TransactionLost, type RealTransaction } from './real-transaction';
import { sendRepeatably, type Replay } from './replay';

/** A point that one of the app's connections can roll back to: its `BEGIN`, or one of its savepoints. */
export interface Mark {
  name: string | undefined;
  /** The first write since. Until there is one, there is nothing to roll back, and no real savepoint. */
  entry?: Entry | undefined;
}

export interface Writer {
  marks: Mark[];
}

interface Entry {
  writer: Writer;
  sql: string;
  savepoint: string | undefined;
  replay: Replay | undefined;
}

/**
 * Savepoints form a stack, but the app's transactions need not: one may write while another is open.
 * So a rollback returns to its savepoint, and then repeats what the others have written since.
 */
export class WriteLog {
  private entries: Entry[] = [];
  /** Those that could still roll something back. */
  private readonly exposing = new Set<Writer>();

  constructor(
    private readonly real: RealTransaction,
    private readonly onReplayFailure: (sql: string, error: unknown) => void,
  ) {}

  write(writer: Writer, request: Request, statements: Statement[]): Promise<Response> {
    const { real, exposing } = this;
    const isExposed = exposing.size > (exposing.has(writer) ? 1 : 0);
    const fresh = writer.marks.filter((mark) => !mark.entry);
    const entry: Entry = {
      writer,
      sql: request.sql,
      savepoint: fresh.length > 0 ? real.savepoint() : undefined,
      replay: undefined,
    };
    for (const mark of fresh) mark.entry = entry;
    if (entry.savepoint) exposing.add(writer);
    if (entry.savepoint ?? isExposed) this.entries.push(entry);
    if (!isExposed) return real.run(true, () => real.session.send(request));
    return real.run(true, async () => {
      const [response, replay] = await sendRepeatably(real.session, request, statements);
      entry.replay = replay;
      return response;
    });
  }

  /** Undoes what `writer` wrote since `mark`, and nothing else. */
  async rollBack(writer: Writer, { entry: first }: Mark): Promise<void> {
    const { real } = this;
    const start = first ? this.entries.lastIndexOf(first) : -1;
    if (start < 0 || !first?.savepoint) return;
    const undone = new Set(this.entries.splice(start));
    for (const mark of writer.marks) if (mark.entry && undone.has(mark.entry)) mark.entry = undefined;
    await real.rollBackTo(first.savepoint);
    for (const entry of undone) {
      if (entry.writer === writer) continue;
      entry.savepoint &&= real.savepoint();
      this.entries.push(entry);
      if (!entry.replay) continue;
      await real.run(true, entry.replay).catch((error: unknown) => {
        if (error instanceof TransactionLost) throw error;
        entry.replay = undefined;
        this.onReplayFailure(entry.sql, error);
      });
    }
  }

  /** Call when `writer` has dropped marks. Once nobody can roll back, the log has served. */
  settle(writer: Writer): void {
    if (!writer.marks.some((mark) => mark.entry)) this.exposing.delete(writer);
    if (this.exposing.size === 0) this.close();
  }

  /** Makes all that was written final. */
  close(): void {
    const oldest = this.entries.find(({ savepoint }) => savepoint)?.savepoint;
    if (oldest) this.real.release(oldest);
    for (const { marks } of this.exposing) for (const mark of marks) mark.entry = undefined;
    this.exposing.clear();
    this.entries = [];
  }
}
