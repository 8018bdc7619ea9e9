import { setTimeout as sleep } from 'node:timers/promises';
import { ABSENT_FLAGS, LEASE_FLAGS } from '../../src/client/protocol/markers.js';
import { AutoLookup } from '../../src/lookups/auto/auto-lookup.js';
import type { Lookups } from '../../src/lookups/reads/lookups.js';
import { type Item, readItem } from './items.js';

const AT_ONCE = 8;
/** Far longer than a healthy delivery takes. */
const SETTLE_MS = 1000;

export interface Comparison {
  /** Keys that had a value, or a cached "no row". */
  compared: number;
  stale: Item[];
  /** Values with `watch: auto` that were not compared, because readers pass them over. */
  passedOver: number;
}

type Verdict = 'agrees' | 'differs' | 'not cached' | 'passed over';

/** A value that differs may only be waiting for its invalidation. It is stale if it is still there a moment later. */
export async function compareKeys(
  lookups: Lookups,
  items: Item[],
  onProgress: () => void,
): Promise<Comparison> {
  const suspects: [item: Item, cas: bigint][] = [];
  const counts: Record<Verdict, number> = { agrees: 0, differs: 0, 'not cached': 0, 'passed over': 0 };
  await inParallel(items, async (item) => {
    const stored = await readItem(lookups, item.name);
    if (stored && stored.flags !== LEASE_FLAGS) {
      const verdict = await (item.lookup.watch
        ? compareAuto(lookups, item)
        : comparePlain(lookups, item, stored));
      counts[verdict]++;
      if (verdict === 'differs') suspects.push([item, stored.cas]);
    }
    onProgress();
  });

  const stale: Item[] = [];
  if (suspects.length > 0) await sleep(SETTLE_MS);
  await inParallel(suspects, async ([item, cas]) => {
    // Deleting a token clears a value and leaves its item in place.
    if (item.lookup.watch && (await compareAuto(lookups, item)) !== 'differs') return;
    if ((await readItem(lookups, item.name))?.cas === cas) stale.push(item);
  });
  return { compared: counts.agrees + counts.differs, stale, passedOver: counts['passed over'] };
}

async function comparePlain(
  { source }: Lookups,
  { lookup, parameters }: Item,
  stored: { flags: number; value: Buffer },
): Promise<Verdict> {
  const { value, cacheable } = await source.query(lookup.query, parameters);
  const agrees =
    value === undefined
      ? stored.flags === ABSENT_FLAGS
      : stored.flags !== ABSENT_FLAGS && stored.value.equals(Buffer.from(value));
  return agrees && cacheable ? 'agrees' : 'differs';
}

/** A value behind old tokens is never served, so it is not cached. */
async function compareAuto(lookups: Lookups, { lookup, parameters }: Item): Promise<Verdict> {
  const reader = lookups.readerOf(lookup);
  return reader instanceof AutoLookup ? reader.compare(parameters) : 'passed over';
}

async function inParallel<T>(all: T[], work: (each: T) => Promise<void>): Promise<void> {
  const queue = all.values();
  const worker = async () => {
    for (const each of queue) await work(each);
  };
  await Promise.all(Array.from({ length: AT_ONCE }, worker));
}
