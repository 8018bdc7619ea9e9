import { setTimeout as sleep } from 'node:timers/promises';
import { ABSENT_FLAGS, LEASE_FLAGS } from '../../src/client/protocol/markers.js';
import { routerOf } from '../../src/client/router.js';
import type { Lookups } from '../../src/lookups/lookups.js';

const AT_ONCE = 8;
/** Far longer than a healthy delivery takes. */
const SETTLE_MS = 1000;

export interface Comparison {
  /** Keys that had a value, or a cached "no row". */
  compared: number;
  stale: string[];
}

/** A value that differs may only be waiting for its invalidation. It is stale if it is still there a moment later. */
export async function compareKeys(
  lookups: Lookups,
  keys: string[],
  onProgress: () => void,
): Promise<Comparison> {
  const suspects: [key: string, cas: bigint][] = [];
  let compared = 0;
  await inParallel(keys, async (key) => {
    const item = await readItem(lookups, key);
    const match = lookups.match(key);
    if (match && item && item.flags !== LEASE_FLAGS) {
      const { value, cacheable } = await lookups.source.query(match.lookup.query, match.parameters);
      const agrees =
        value === undefined
          ? item.flags === ABSENT_FLAGS
          : item.flags !== ABSENT_FLAGS && item.value.equals(Buffer.from(value));
      compared++;
      if (!agrees || !cacheable) suspects.push([key, item.cas]);
    }
    onProgress();
  });

  const stale: string[] = [];
  if (suspects.length > 0) await sleep(SETTLE_MS);
  await inParallel(suspects, async ([key, cas]) => {
    if ((await readItem(lookups, key))?.cas === cas) stale.push(key);
  });
  return { compared, stale: stale.sort() };
}

function readItem({ client }: Lookups, key: string) {
  const route = routerOf(client).route(key);
  return route.connection.send({ verb: 'read', key: route.key });
}

async function inParallel<T>(all: T[], work: (each: T) => Promise<void>): Promise<void> {
  const queue = all.values();
  const worker = async () => {
    for (const each of queue) await work(each);
  };
  await Promise.all(Array.from({ length: AT_ONCE }, worker));
}
