import type { Key } from '../src/client/placement/keys.js';
import { AutoLookup } from '../src/lookups/auto/auto-lookup.js';
import { readValue, type Services } from '../src/lookups/reads/services.js';

/** What memcached holds for a key, wherever its lookup keeps it. Runs no lookup's query, and stores nothing. */
export async function readCachedValue({ client, lookups }: Services, key: Key): Promise<Buffer | undefined> {
  const match = lookups?.match(key);
  const reader = match && lookups?.readerOf(match.lookup);
  if (!match || !(reader instanceof AutoLookup)) return readValue({ client }, key);
  const found = await reader.peek(match.parameters);
  return typeof found === 'string' ? undefined : found.value;
}
