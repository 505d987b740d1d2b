import type { Call } from '../../../instance/pipeline';
import type { Catalogue } from '../../../schema/catalogue';
import { identifyingColumns, sameColumns, type Table } from '../../../schema/table';
import type { Response } from '../../../sequelize/driver';
import { insertClauses } from '../../../sql/clauses';
import { isControl, isWrite } from '../../../sql/statements';
import { groupBy } from '../../../support/collections';
import {
  byCount,
  type Capture,
  type Effect,
  type Key,
  splice,
  unknownKeys,
  type Write,
} from '../../shared/capture';
import { predict } from '../../shared/predict-keys';
import { filesOf } from '../catalogue';
import { takeLastColumn } from '../driver';
import { classifyError } from '../errors';
import { type Addition, additionFor, type Report } from './returning';
import { afterSettings, dependsOnRole, mayAddReturning } from './returning-rights';

/** Settles which table an unqualified name means, unless the oid that comes back with each row will do. */
async function locate(
  write: Write,
  { session, statements }: Call,
  catalogue: Catalogue,
): Promise<Write | undefined> {
  const { statement, table, candidates } = write;
  if (statement.table?.schema !== undefined) return write;
  const isSimple =
    statements[write.index] === statement &&
    statement.kind === 'insert' &&
    insertClauses(statement).conflict !== 'update';
  const alike = candidates.every((other) =>
    sameColumns(identifyingColumns(other), identifyingColumns(table)),
  );
  if (table.schema === catalogue.defaultSchema && (candidates.length === 1 || (isSimple && alike)))
    return write;

  const name = session.dialect.values.text(session.dialect.values.quote(statement.table?.name ?? ''));

  const found = catalogue.withIdentity(
    (await session.value(afterSettings(write, statements, `SELECT to_regclass(${name})::oid::text`))) ?? '',
  );
  return found && { ...write, table: found };
}

/** The table as the catalogue has it, unless it has been made anew or truncated behind our back. */
function tableOf([oid, file]: Report, catalogue: Catalogue): Table | undefined {
  const table = catalogue.withIdentity(oid);
  return table && (file === null || filesOf(table).get(oid) === file) ? table : undefined;
}

async function effectsOf(
  write: Write,
  reports: Report[],
  { session, catalogues }: Call,
  catalogue: Catalogue,
): Promise<Effect[]> {
  const { statement } = write;
  const effects: Effect[] = [];
  for (const [oid, rows] of groupBy(reports, ([tableoid]) => tableoid)) {
    const table = tableOf(rows[0], catalogue) ?? (await catalogues.fresh(session)).withIdentity(oid);
    const keys = (outcome: Report[2]): Key[] => rows.filter((row) => row[2] === outcome).map((row) => row[3]);
    if (
      !table ||
      keys('unreadable').length > 0 ||
      (table !== write.table && !sameColumns(identifyingColumns(table), identifyingColumns(write.table)))
    ) {
      effects.push(unknownKeys({ ...write, table: table ?? write.table }));
    } else if (statement.kind === 'delete') effects.push({ statement, table, deleted: keys('new') });
    else {
      const among = [...keys('same key'), ...keys('new key')];
      effects.push({
        statement,
        table,
        inserted: keys('new'),
        arrived: keys('new key'),
        overwritten: { count: among.length, among },
      });
    }
  }
  return effects;
}

/** A call's text with our additions, and the effects that are known before it runs. */
interface Rewrite {
  from: string;
  sql: string;
  additions: Addition[];
  effects: Effect[];
  /** Writes of which the count says enough. */
  counted: Write[];
  catalogue: Catalogue;
}

/** Rewrites that needed no query hold for as long as the caller keeps passing the same writes. */
const rewrites = new WeakMap<Write[], Rewrite>();

async function rewrite(writes: Write[], call: Call): Promise<Rewrite> {
  const { session, statements, request } = call;
  const catalogue = await call.catalogues.get(session);
  const effects: Effect[] = [];
  const located: Write[] = [];
  const counted: Write[] = [];
  for (const candidate of writes) {
    const write = await locate(candidate, call, catalogue);
    const isOuter = statements[candidate.index] === candidate.statement;
    if (!write) effects.push(unknownKeys(candidate));
    else if (isOuter && write.created?.count === 0 && write.candidates.length === 1 && writes.length === 1)
      counted.push(write);
    else if (write.statement.kind === 'update' && !write.created) {
      // A prediction holds only if nothing else in the call writes first.
      effects.push(
        statements.find(isWrite) === write.statement ? await predict(write, call) : unknownKeys(write),
      );
    } else if (await mayAddReturning(write, call)) located.push(write);
    else if (isOuter && write.created) counted.push(write);
    else effects.push(unknownKeys(write));
  }

  const additions: Addition[] = [];
  for (const group of groupBy(located, ({ index, statement }) =>
    statements[index] === statement ? statement : index,
  ).values()) {
    const addition = additionFor(group, statements);
    if (addition) additions.push(addition);
    else effects.push(...group.map(unknownKeys));
  }
  const sql = additions
    .flatMap(({ edits }) => edits)
    .reduceRight((text, [at, addition]) => splice(text, at, addition), request.sql);
  const result = { from: request.sql, sql, additions, effects, counted, catalogue };
  if (writes.every((write, index) => write === located[index])) rewrites.set(writes, result);
  return result;
}

/** Adds a column to what each write returns, and takes it out of the response again. */
export const captureOnPostgres: Capture = async (writes, call, next, emit) => {
  const { request } = call;
  const isRoleChecked = writes.every((write) => dependsOnRole(write, call));
  const known = isRoleChecked ? undefined : rewrites.get(writes);
  const {
    sql,
    additions,
    counted,
    catalogue,
    effects: foreseen,
  } = known?.from === request.sql ? known : await rewrite(writes, call);
  let response: Response;
  try {
    response = await next({ ...request, sql });
  } catch (error) {
    // The app has switched roles on the driver's connection, where no statement shows it.
    if (isRoleChecked || sql === request.sql || classifyError(error) !== 'privilege') throw error;
    call.catalogues.roleMayDiffer = true;
    if (call.session.inTransaction || call.statements.some(isControl)) throw error;
    return captureOnPostgres(writes, call, next, emit);
  }
  const effects = [
    ...foreseen,
    ...counted.map((write) => byCount(write, response.results[write.index]?.rowCount ?? 0)),
  ];
  for (const addition of additions) {
    for (const [write, reports] of addition.read(takeLastColumn(response, addition.result))) {
      const { statement, table } = write;
      const isSimple =
        statement.kind === 'insert' &&
        reports.every((report) => report[2] === 'new' && tableOf(report, catalogue) === table);
      if (isSimple) effects.push({ statement, table, inserted: reports.map((report) => report[3]) });
      else effects.push(...(await effectsOf(write, reports, call, catalogue)));
    }
  }
  if (effects.length > 1) effects.sort((a, b) => a.statement.start - b.statement.start);
  for (const effect of effects) emit(effect);
  return response;
};
