import type { DatabaseServer } from '../../contracts/copies';
import { withSessionAt } from '../connect';
import { digestOf, type Fingerprint, readFingerprint } from '../fingerprint';
import { readInventory, setMark, withLock, writeMark } from '../inventory';
import type { Prepared } from '../template/prepare-template';

/** A copy that one worker has to itself. */
export interface Claim {
  prepared: Prepared;
  name: string;
  location: string;
}

/** Makes the copy, or makes it anew. The caller holds its lock and the family's. */
export async function makeCopy(
  server: DatabaseServer,
  { prepared, name, location }: Claim,
  exists: boolean,
): Promise<Fingerprint> {
  const { settings, template } = prepared;
  await server[exists ? 'replace' : 'create'](
    name,
    writeMark({ name, state: 'unfinished' }),
    server.locationOf(template),
  );
  const fingerprint = await withSessionAt(settings, location, (session) =>
    readFingerprint(session, settings.options),
  );
  await setMark(server, { name, state: 'ready', digest: digestOf(fingerprint) });
  return fingerprint;
}

/** Takes the first copy that no one has, for as long as `server` is open. Undefined if the template is gone. */
export function claimCopy(server: DatabaseServer, prepared: Prepared): Promise<Claim | undefined> {
  const { settings, family, template } = prepared;
  return withLock(server, family, async () => {
    const entries = await readInventory(server, settings.prefix);
    if (entries.find(({ name }) => name === template)?.mark?.state !== 'ready') return undefined;
    for (let number = 1; ; number++) {
      const name = `${template}_${number}`;
      const entry = entries.find((one) => one.name === name);
      if ((entry && !entry.mark) || !(await server.tryLock(name))) continue;
      const claim = { prepared, name, location: server.locationOf(name) };
      if (entry?.mark?.state !== 'ready') await makeCopy(server, claim, entry !== undefined);
      return claim;
    }
  });
}
