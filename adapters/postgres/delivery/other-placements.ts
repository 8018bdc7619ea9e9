// While a change of servers is rolled out, keys are cleared under the other daemons' placements too.
import type { Cluster } from '../../../src/client/cluster.js';
import type { ByteString } from '../../../src/common/bytes.js';
import type { Placements } from '../trust/placements.js';
import { type DeliveryContext, deliverPromptly, sortByServer } from './deliver.js';
import type { Entry } from './outbox.js';

/** A server that does not answer at once is marked as suspect instead of holding anyone up. */
export async function clearElsewhere(
  placements: Placements,
  entries: Entry[],
  context: DeliveryContext,
): Promise<void> {
  for (const { cluster } of placements.others) {
    const theirs = { ...context, cluster };
    const deletes = entries.map(
      (entry): Entry => (entry.op === 'flush' ? entry : { ...entry, op: 'delete' }),
    );
    const clearing = [...sortByServer(deletes, theirs)].map(async ([server, all]) => {
      const jobs = all.filter(({ key }) => !goesToSamePlace(context.cluster, cluster, server.name, key));
      if (jobs.length === 0 || (await deliverPromptly(server, jobs, theirs))) return;
      // Under every other placement: a newer one may have skipped sweeping these keys.
      await placements.distrustElsewhere(server.name);
    });
    await Promise.all(clearing);
  }
}

/** Where our own delivery goes too, a delete would undo a queued store. A flush has no key. */
function goesToSamePlace(
  ours: Cluster,
  theirs: Cluster,
  server: string,
  key: ByteString | undefined,
): boolean {
  if (key === undefined) return ours.servers.some(({ name }) => name === server);
  return ours.namespace === theirs.namespace && ours.ownerOf(key) === server;
}
