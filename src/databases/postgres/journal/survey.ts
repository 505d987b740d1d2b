import { messageOf } from '../../../errors';
import type { CatalogueCache } from '../../../instance/catalogue-cache';
import type { Catalogue } from '../../../schema/catalogue';
import { withPartitions } from '../../../schema/table';
import type { Session } from '../../../session/session';
import { unique } from '../../../support/collections';
import { cannotUndo, type IsIgnored, type JournalRange } from '../../shared/journal';
import { triggerChecksumOf } from '../catalogue';
import { sqlStateOf } from '../errors';
import { EVENT_TRIGGERS, type EventTrigger } from '../event-triggers';
import type { JournalConnection } from './connection';
import type { JournalObjects } from './definitions';
import { type Rival, type Rivalry, rivalsOf } from './rivals';
import { AGE, markShiftedEntries } from './shifted-columns';
import { TRIGGER_VERSIONS } from './switched-off';
import type { ChangedRelation } from './undo-statement';
import { NEWEST_RELATION } from './watch-tables';

interface Summary {
  oid: string;
  actions: string;
  lost: string | null;
  /** Since its oldest entry was written. */
  hasLostColumn: boolean | null;
  /** Changes with the relation's name, rights, columns, indexes, triggers and foreign keys. Null if it is gone. */
  signature: string | null;
}

type Details = Pick<ChangedRelation, 'denied' | 'storedColumns'>;

interface Status {
  isRegistered: boolean;
  eventTriggers: EventTrigger[] | null;
  rivals: Rival[] | null;
  triggerVersions: string;
  /** The newest relation. */
  newest: string;
}

/** What there is to undo. */
export interface Survey extends Pick<Status, 'eventTriggers' | 'triggerVersions' | 'newest'> {
  touched: ChangedRelation[];
  /** The oids of ignored tables that refer to touched ones. */
  uncounted: string[];
  isEmpty: boolean;
}

/** Someone has emptied or dropped the journal's tables. */
export class JournalGone extends Error {}

const statusOf = (objects: JournalObjects, everyone: boolean): string => `
  SELECT EXISTS (SELECT FROM ${objects.runs} WHERE id = $1) AS "isRegistered", ${EVENT_TRIGGERS} AS "eventTriggers",
    ${everyone ? rivalsOf(objects, '$1', '$2') : 'NULL'} AS rivals, ${TRIGGER_VERSIONS} AS "triggerVersions", ${NEWEST_RELATION} AS newest`;

const COLUMNS = 'pg_attribute WHERE attrelid = relation AND attnum > 0';

const summaryOf = ({ journal }: JournalObjects): string => `
  SELECT relation::text AS oid, actions, lost, "hasLostColumn",
    (SELECT concat_ws('/', xmin, ${triggerChecksumOf('= relation')}, versions, (SELECT sum(indexrelid::int8) FROM pg_index WHERE indrelid = relation))
      FROM pg_class WHERE oid = relation) AS signature
  FROM (SELECT relation, string_agg(DISTINCT action, '' ORDER BY action) AS actions, max(later) FILTER (WHERE action = 'X') AS lost, max(${AGE}) AS oldest
    FROM ${journal} WHERE run = $1 AND layer > $2 GROUP BY relation) touched,
    LATERAL (SELECT sum(xmin::text::int8) AS versions, bool_or(attisdropped AND ${AGE} < oldest) AS "hasLostColumn" FROM ${COLUMNS}) columns
  ORDER BY relation`;

const detailsOf = (summaries: Summary[]): string => `
  SELECT relation::text AS oid,
    to_json(ARRAY(SELECT name FROM unnest('{insert,update,delete}'::text[]) AS name WHERE NOT has_table_privilege(relation, name))) AS denied,
    (SELECT json_agg(CASE WHEN attgenerated <> 'v' THEN quote_ident(attname) END ORDER BY attnum)
      FROM ${COLUMNS} AND NOT attisdropped HAVING bool_or(attgenerated = 'v')) AS "storedColumns"
  FROM unnest('{${summaries.map(({ oid }) => oid).join(',')}}'::oid[]) AS relation`;

/** Reads the journal in one round trip, and the catalogue only if a table in it has changed. */
export class Surveyor {
  private readonly signatures = new Map<string, string | null>();
  private readonly details = new Map<string, Details>();
  private catalogue: Catalogue | undefined;

  constructor(
    private readonly connection: JournalConnection,
    private readonly catalogues: CatalogueCache,
    private readonly rivalry: Rivalry,
  ) {}

  doubt(): void {
    this.signatures.clear();
  }

  private async read(
    session: Session,
    objects: JournalObjects,
    { run, after }: JournalRange,
  ): Promise<[Status, Summary[]]> {
    await this.connection.prune(session);
    try {
      const status = await this.connection.execution(
        session,
        statusOf(objects, this.rivalry.since !== undefined),
        run,
        this.rivalry.since ?? 0,
      );
      const summary = await this.connection.execution(session, summaryOf(objects), run, after);
      const results = await session.results(`BEGIN ISOLATION LEVEL REPEATABLE READ; ${status}; ${summary}`);
      const [[found], summaries] = results.slice(1).map(({ rows }) => rows) as unknown as [
        [Status],
        Summary[],
      ];
      if (!found.isRegistered) throw new JournalGone();
      const mayHaveShifted = summaries.some(({ hasLostColumn }) => hasLostColumn);
      if (mayHaveShifted) await markShiftedEntries(session, objects.journal);
      const hasMore = await this.rivalry.adopt(session, objects, found.rivals);
      return [found, hasMore || mayHaveShifted ? await session.rows(summary) : summaries];
    } catch (error) {
      throw /^(42P01|3F000)$/.test(sqlStateOf(error)) ? new JournalGone(messageOf(error)) : error;
    }
  }

  /** Begins a transaction, in which entries that are committed meanwhile stay out of sight. */
  async survey(
    session: Session,
    objects: JournalObjects,
    range: JournalRange,
    isIgnored: IsIgnored,
  ): Promise<Survey> {
    const [status, summaries] = await this.read(session, objects, range);
    this.rivalry.report(status.rivals, summaries.length > 0);
    if (summaries.length === 0) return { ...status, touched: [], uncounted: [], isEmpty: true };

    const isKnown = summaries.every(({ oid, signature }) => this.signatures.get(oid) === signature);
    const catalogue = (this.catalogue =
      isKnown && this.catalogue ? this.catalogue : await this.catalogues.fresh(session));
    const changed = isKnown ? [] : await session.rows<Details & { oid: string }>(detailsOf(summaries));
    for (const { oid, ...details } of changed) this.details.set(oid, details);
    for (const { oid, signature } of summaries) this.signatures.set(oid, signature);

    const touched: ChangedRelation[] = [];
    const lost: string[] = [];
    for (const { oid, actions, lost: name } of summaries) {
      const { denied = [], storedColumns = null } = this.details.get(oid) ?? {};
      const table = catalogue.withIdentity(oid);
      const relation = table && withPartitions(table).find(({ identity }) => identity === oid);
      if (table && isIgnored(catalogue, table)) continue;
      if (name !== null || (!relation && actions !== 'I'))
        lost.push(name ?? `the table that had the oid ${oid}`);
      else if (relation) touched.push({ relation, table, actions, denied, storedColumns });
    }
    if (lost.length > 0) throw cannotUndo(lost);
    const children = unique(touched.flatMap(({ table }) => table.referencedBy.map(({ child }) => child)));
    const uncounted = children
      .filter((child) => isIgnored(catalogue, child))
      .flatMap((child) => withPartitions(child).map(({ identity }) => identity ?? ''));
    return { ...status, touched, uncounted, isEmpty: false };
  }
}
