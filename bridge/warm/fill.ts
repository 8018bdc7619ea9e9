import { LEASE_FLAGS } from '../../src/client/protocol/markers.js';
import { AutoLookup } from '../../src/lookups/auto/auto-lookup.js';
import { FAILED } from '../../src/lookups/auto/gathered-reads.js';
import type { LookupMatch, Lookups } from '../../src/lookups/lookups.js';
import { readItem } from '../verify/items.js';

/**
 * Reads a key as any reader does, and then looks whether it is cached: a read gives its answer whether or not it could
 * store it. Rejects if the query or memcached fails.
 */
export async function fill(
  lookups: Lookups,
  match: LookupMatch,
): Promise<'cached' | 'notStored' | 'passed over'> {
  const { key, lookup, parameters } = match;
  await lookups.get(match);
  const reader = lookups.readerOf(lookup);
  if (reader instanceof AutoLookup) {
    const found = await reader.inspect(parameters);
    if (!found || found.cached === FAILED) return 'passed over';
    return found.cached ? 'cached' : 'notStored';
  }
  if (!(await lookups.trust.admits(key))) return 'passed over';
  const item = await readItem(lookups, key);
  return item && item.flags !== LEASE_FLAGS ? 'cached' : 'notStored';
}
