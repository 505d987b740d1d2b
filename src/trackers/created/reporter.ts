import type { Call } from '../../instance/pipeline';
import type { Catalogue } from '../../schema/catalogue';
import type { Table } from '../../schema/table';
import type { Session } from '../../session/session';
import type { Finding } from './reports';
import type { Subscribers } from './subscribers';

/** Tells the trackers of what one call has done that they will not undo, unless that call is rolled back. */
export class Reporter {
  constructor(
    private readonly call: Pick<Call, 'session' | 'transactions'>,
    private readonly subscribers: Subscribers,
    private readonly catalogue: Catalogue | undefined,
  ) {}

  /** With `table`, a clean waits for the transaction, and another tracker's undo takes the report back. */
  report(finding: Finding, table?: Table): void {
    const { subscribers, catalogue } = this;
    const { session, transactions } = this.call;
    for (const { reports } of table
      ? subscribers.of(catalogue, table)
      : subscribers.ofName(catalogue, finding.name))
      transactions.onRollback(session.connection, { ...reports[finding.code].add(finding), table });
  }

  reportAtClean(search: (session: Session) => Promise<Finding[]>): void {
    const { session, transactions } = this.call;
    for (const { putOff } of this.subscribers.all) {
      putOff.add(search);
      transactions.onRollback(session.connection, { run: () => void putOff.delete(search) });
    }
  }
}
