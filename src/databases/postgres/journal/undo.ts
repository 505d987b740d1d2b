import { asTidyError, failedBecause, TidyError } from '../../../errors';
import type { Table } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { bestEffort } from '../../../support/best-effort';
import { unique } from '../../../support/collections';
import { debug } from '../../../support/debug';
import { listTables } from '../../../support/list-names';
import { cannotUndo, DEPENDENT_ROW_ADVICE, type IsIgnored, type JournalRange } from '../../shared/journal';
import { sqlStateOf } from '../errors';
import { pastEventTriggers } from '../event-triggers';
import { type CascadeCounts, cascadeCountsOf, cascadeTargets, checkCascades } from './cascade-counts';
import type { JournalConnection } from './connection';
import { type JournalObjects, ROWS_SEEN, UNCOUNTED_UPDATES } from './definitions';
import { constraintsInTheWay, guardOrphans, triggersInTheWay } from './obstacles';
import { JournalGone, type Survey, type Surveyor } from './survey';
import { type ChangedRelation, operationsFor, undoStatement } from './undo-statement';

/** Each way takes more out of the undo's path than the one before, and so needs more rights and locks. */
const WAYS = ['gently', 'past unchecked constraints', 'by rebuilding'] as const;
type Way = (typeof WAYS)[number];

/** This way did not give the earlier rows back. */
class NeedsMore extends Error {}

export type Undone = Pick<Survey, 'touched' | 'triggerVersions' | 'newest'>;

interface Outcome {
  written: string;
  exact: boolean;
  seen: string;
  before: CascadeCounts;
  after: CascadeCounts;
}

const tablesOf = (touched: ChangedRelation[]): Table[] => unique(touched.map(({ table }) => table));

function refuseIfAny(touched: ChangedRelation[], reason: string, advice: string): void {
  if (touched.length === 0) return;
  throw new TidyError(
    'MISSING_PRIVILEGE',
    `${reason} ${listTables(tablesOf(touched))}. Nothing was restored. ${advice}, or list the table in options.ignore.`,
  );
}

/** Undoes journal entries on the journal's own connection, with the foreign keys on and no right beyond owning the tables. */
export class Undoer {
  constructor(
    private readonly connection: JournalConnection,
    private readonly surveyor: Surveyor,
  ) {}

  async undo(
    session: Session,
    objects: JournalObjects,
    range: JournalRange,
    isIgnored: IsIgnored,
  ): Promise<Undone> {
    for (const way of WAYS) {
      let touched: ChangedRelation[] = [];
      try {
        session.inTransaction = true;
        const survey = await this.surveyor.survey(session, objects, range, isIgnored);
        touched = survey.touched;
        const closing = survey.isEmpty ? [] : await this.apply(session, objects, range, survey, way);
        await session.script([...closing, 'COMMIT']);
        return survey;
      } catch (error) {
        await bestEffort('roll back', session.run('ROLLBACK'));
        const problem = this.explain(session, error, touched, way);
        if (!(problem instanceof NeedsMore)) throw problem;
        debug('could not undo %s', way);
      } finally {
        session.inTransaction = false;
      }
    }
    throw new TidyError('CLEAN_FAILED', 'The earlier rows did not come back. Nothing was restored.');
  }

  /** Returns the statements that end the transaction's work. */
  private async apply(
    session: Session,
    objects: JournalObjects,
    range: JournalRange,
    survey: Survey,
    way: Way,
  ): Promise<string[]> {
    const { touched, eventTriggers: known } = survey;
    const rebuild = way === 'by rebuilding';
    refuseIfAny(
      touched.filter(({ table, relation }) => table.hidesRows && relation === table),
      'Row security keeps this role from putting back the rows of',
      'Connect as a role that it does not apply to',
    );
    const constraints = way === 'gently' ? [] : await constraintsInTheWay(session, touched, rebuild);
    if (way === 'past unchecked constraints' && constraints.length === 0) throw new NeedsMore();
    const obstacles = [...triggersInTheWay(touched, rebuild), ...constraints];
    const alter = (statements: string[]): Promise<void> =>
      pastEventTriggers(session, () => session.script(statements), { known });

    // Rules apply when a statement is planned, so they too must be off by then.
    if (obstacles.length > 0) await alter(obstacles.map(({ remove }) => remove));
    const checkOrphans = await guardOrphans(session, obstacles);
    await this.write(session, objects, range, survey, rebuild);
    await checkOrphans();
    if (obstacles.length === 0) return [];
    const closing = ['SET CONSTRAINTS ALL IMMEDIATE', ...obstacles.map(({ restore }) => restore)];
    if (!known) return closing;
    await alter(closing);
    return [];
  }

  private async write(
    session: Session,
    { journal }: JournalObjects,
    range: JournalRange,
    { touched, uncounted }: Survey,
    rebuild: boolean,
  ): Promise<void> {
    const execute = await this.connection.execution(
      session,
      undoStatement(journal, touched, rebuild),
      range.run,
      range.after,
    );
    // When only new rows go, ON DELETE SET NULL on someone else's row is what it should be.
    const mayUpdate = touched.every(({ actions }) => actions === 'I') ? '.' : `^(${uncounted.join('|')})$`;
    const targets = cascadeTargets(touched, uncounted);
    const counts = (name: string): string[] =>
      targets.length > 0 ? [`SELECT ${cascadeCountsOf(targets)} AS ${name}`] : [];
    const statements = [
      `SET LOCAL ${ROWS_SEEN} = 0; SET LOCAL ${UNCOUNTED_UPDATES} = '${mayUpdate}'`,
      ...counts('before'),
      execute,
      ...counts('after'),
      `SELECT current_setting('${ROWS_SEEN}') AS seen`,
    ];
    const results = await session.results(statements.join('; '));
    const { written, exact, seen, before, after } = Object.assign(
      {},
      ...results.map(({ rows }) => rows[0]),
    ) as Outcome;
    const hasCascaded = checkCascades(targets, before, after);
    if (rebuild) return;
    if (!exact) {
      refuseIfAny(
        touched.filter((one) =>
          operationsFor(one, false).some((operation) => one.denied.includes(operation)),
        ),
        'This role lacks the DELETE or INSERT privilege that it needs to put back the rows of',
        'Grant it',
      );
    }
    // If our trigger saw more rows than the statement wrote, a cascade has reached some.
    if (!exact || hasCascaded || Number(seen) > Number(written)) throw new NeedsMore();
  }

  private explain({ dialect }: Session, error: unknown, touched: ChangedRelation[], way: Way): unknown {
    const code = sqlStateOf(error);
    if (error instanceof NeedsMore || error instanceof JournalGone) return error;
    if ((dialect.classifyError(error) ?? 'stale') !== 'stale') return error;
    // Swapped unique values, a cascade from a value that is about to come back, or a row older than a constraint.
    const isConstraint =
      /^23(503|505|P01|502|001|514)$/.test(code) && touched.some(({ actions }) => actions !== 'I');
    const lacksReplicaIdentity = code === '55000';
    if (way !== 'by rebuilding' && (isConstraint || lacksReplicaIdentity)) return new NeedsMore();
    if (code === '23503' || code === '23001')
      return asTidyError(
        error,
        'ROW_REFERENCED',
        'A row that the test did not write depends on one that it did',
        DEPENDENT_ROW_ADVICE,
      );
    const tables = tablesOf(touched);
    // Another connection has altered a table, and the rows' texts no longer fit it.
    if (code === '22P02')
      return cannotUndo(
        tables.map(({ label }) => label),
        error,
      );
    this.surveyor.doubt();
    return failedBecause(
      error,
      'CLEAN_FAILED',
      `Nothing was restored${tables.length > 0 ? ` in ${listTables(tables)}` : ''}.`,
    );
  }
}
