import type { DatabaseServer } from '../../contracts/copies';
import { TidyError, warn } from '../../errors';
import { CatalogueCache } from '../../instance/catalogue-cache';
import { withLockTimeout } from '../../session/transact';
import { Deadline, DEFAULT_TIMEOUT } from '../../support/clock';
import { listNames } from '../../support/list-names';
import { withServer, withSessionAt } from '../connect';
import { describeChanges, differingKeys, digestOf, type Fingerprint, readFingerprint } from '../fingerprint';
import { type Mark, readInventory, setMark, withLock } from '../inventory';
import { type Claim, makeCopy } from './make-copy';

/** Sees to it that a worker's copy is as the template whenever a file starts. */
export class WorkerCopy {
  /** What the copy held when it was taken into use. */
  private original: Fingerprint | undefined;
  private hasReportedUnread = false;
  private readonly catalogues = new CatalogueCache();

  constructor(
    private readonly claim: Claim,
    /** Runs before the copy is made anew, which ends every connection to it. */
    private readonly beforeRemaking: () => Promise<void>,
  ) {}

  private withServer<T>(work: (server: DatabaseServer) => Promise<T>): Promise<T> {
    return withServer(this.claim.prepared.settings, work);
  }

  /** With `expected`, it first puts the counters back to where they were then. */
  read(expected?: Fingerprint): Promise<Fingerprint> {
    const {
      prepared: { settings },
      location,
    } = this.claim;
    return withSessionAt(settings, location, async (session) => {
      const found = await readFingerprint(session, settings.options, this.catalogues);
      if (!expected || digestOf({ ...found, counters: expected.counters }) !== digestOf(expected))
        return found;
      const moved = differingKeys(expected.counters, found.counters);
      const resets = moved.flatMap((name) => expected.counters.get(name) ?? []);
      await withLockTimeout(session, new Deadline(settings.options.timeout ?? DEFAULT_TIMEOUT), () =>
        session.script(resets),
      );
      return expected;
    });
  }

  private async markOf(server: DatabaseServer): Promise<Mark | undefined> {
    const { prepared, name } = this.claim;
    const entry = (await readInventory(server, prepared.settings.prefix)).find((one) => one.name === name);
    if (!entry || entry.mark) return entry?.mark;
    throw new TidyError(
      'DATABASE_CHANGED',
      `Something has replaced "${name}", this worker's copy, with a database that lacks our mark, so it is left alone. Drop it by hand, and keep tests from dropping their database.`,
    );
  }

  private async remake(server: DatabaseServer): Promise<Fingerprint> {
    this.catalogues.invalidate();
    await this.beforeRemaking();
    return withLock(server, this.claim.prepared.family, async () =>
      makeCopy(server, this.claim, (await this.markOf(server)) !== undefined),
    );
  }

  private mark(server: DatabaseServer, state: Mark['state'], file?: string): Promise<void> {
    const { name } = this.claim;
    return setMark(server, { name, state, file, digest: this.original && digestOf(this.original) });
  }

  private reportUnread({ unread }: Fingerprint): void {
    if (unread.length === 0 || this.hasReportedUnread) return;
    this.hasReportedUnread = true;
    warn(
      'MISSING_PRIVILEGE',
      `This role cannot read all rows of ${listNames(unread)}, so what a test file leaves there is not noticed. Connect as a role that can, or list the table in options.ignore.`,
    );
  }

  /** Until {@link giveBack}, the copy counts as dirty, so that a killed run needs to do nothing. */
  take(): Promise<Fingerprint> {
    return this.withServer(async (server) => {
      const mark = await this.markOf(server);
      const found = mark?.state === 'ready' ? await this.read().catch(() => undefined) : undefined;
      const isClean = found && digestOf(found) === mark?.digest;
      this.original = isClean ? found : await this.remake(server);
      if (found && !isClean)
        warn(
          'DATABASE_CHANGED',
          `The worker's database was changed after ${mark?.file ?? 'the last test file'} had ended: ${describeChanges(this.original, found)}. It was made anew. Look for work that outlives its tests.`,
        );
      this.reportUnread(this.original);
      await this.mark(server, 'in use');
      return this.original;
    });
  }

  /** The copy is as it was taken, or else is made anew now. */
  giveBack(file: string | undefined, isClean: boolean): Promise<void> {
    return this.withServer(async (server) => {
      if (!isClean) this.original = await this.remake(server);
      await this.mark(server, 'ready', file);
    });
  }
}
