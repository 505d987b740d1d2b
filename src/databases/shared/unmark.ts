import type { InstanceState } from '../../instance/state';
import type { Connection } from '../../sequelize/internals';
import { isAlive } from '../../sequelize/pool';
import { bestEffort } from '../../support/best-effort';

/** Sends each live connection the statement that takes a run's mark off. One that is busy may be so for long, and is not waited for. */
export async function unmark(
  { db, dialect, pipeline }: InstanceState,
  connections: Connection[],
  sql: string,
): Promise<void> {
  const removals: Promise<void>[] = [];
  for (const connection of connections.filter((one) => isAlive(db, one))) {
    const lock = pipeline.lock(connection);
    const wasIdle = !lock.busy;
    const removal = bestEffort(
      'unmark a connection',
      lock.run(() => dialect.driver.send(connection, { sql })),
    );
    if (wasIdle) removals.push(removal);
  }
  await Promise.all(removals);
}
