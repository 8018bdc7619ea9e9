import { LEASE_FLAGS } from '../../src/client/protocol/markers.js';
import { AutoLookup } from '../../src/lookups/auto/auto-lookup.js';
import type { LookupMatch, Lookups } from '../../src/lookups/reads/lookups.js';
import { readItem } from '../verify/items.js';

export type Outcome = 'cached' | 'notStored' | 'passed over';

/**
 * Reads a key as any reader does, and then looks whether it is cached: a read gives its answer whether or not it could
 * store it. Rejects if the query or memcached fails.
 */
export async function fill(lookups: Lookups, match: LookupMatch): Promise<Outcome> {
  await lookups.get(match);
  return lookFor(lookups, match);
}

/** Whether a reader would find the key cached. It runs no query. */
export async function lookFor(lookups: Lookups, { key, lookup, parameters }: LookupMatch): Promise<Outcome> {
  const reader = lookups.readerOf(lookup);
  if (reader instanceof AutoLookup) {
    const found = await reader.peek(parameters);
    return typeof found === 'object' ? 'cached' : found === 'not cached' ? 'notStored' : found;
  }
  if (!(await lookups.trust.admits(key))) return 'passed over';
  const item = await readItem(lookups, key);
  return item && item.flags !== LEASE_FLAGS ? 'cached' : 'notStored';
}
