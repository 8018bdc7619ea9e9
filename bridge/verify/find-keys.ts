import { sessionUrl, withSession } from '../../adapters/postgres/connection/index.js';
import { forEachWatchedKey, LISTING_TIMEOUT_MS } from '../../adapters/postgres/reads/index.js';
import { dumpKeys } from '../../src/client/admin/dump.js';
import { type Router, routerOf } from '../../src/client/router.js';
import { isServerFault, type MemcachedError, SetupError } from '../../src/common/errors.js';
import type { Config } from '../../src/config/schema.js';
import type { Lookups } from '../../src/lookups/reads/lookups.js';
import { failuresOf } from '../health.js';
import { autoWatches } from './auto-watches.js';
import { type Item, itemMatcher } from './items.js';

export const MAX_KEYS = 10_000_000;

export interface FoundKeys {
  items: Item[];
  /** Servers that would not list their keys. On those, only keys that a watched row builds are found. */
  unlisted: string[];
  /** Cached keys that look hashed and that no watched row builds, so that there is no telling whose they are. */
  unidentified: number;
  /** Lookups with `watch: auto` whose keys no row builds, so that none was found on those servers. */
  unchecked: string[];
  /** Of the servers that were left out. */
  failures: MemcachedError[];
}

/** The keys that lookups own and that may be cached: all, or an even sample of `sampleSize`. */
export async function findKeys(config: Config, lookups: Lookups, sampleSize?: number): Promise<FoundKeys> {
  const router = routerOf(lookups.client);
  await lookups.trust.catchUp();
  const match = itemMatcher(lookups, config.lookups);
  const names: string[] = [];
  let seen = 0;
  function consider(given: string | Buffer): void {
    const name = match(given)?.name;
    if (name === undefined) return;
    if (sampleSize === undefined && seen === MAX_KEYS)
      throw new SetupError(`there are over ${MAX_KEYS} keys; use --sample`);
    // Reservoir sampling: each key seen so far is equally likely to be kept.
    const place = seen++ < (sampleSize ?? MAX_KEYS) ? names.length : Math.floor(Math.random() * seen);
    if (place < (sampleSize ?? MAX_KEYS)) names[place] = name;
  }

  const hashed = new Set<string>();
  // All at once, so that frozen servers share one deadline.
  const listings = await Promise.all(
    router.servers.map(({ name, address }) =>
      dumpKeys(address, router.config, (stored) => {
        if (router.ownerOf(stored) !== name) return;
        const key = stored.slice(router.namespace.length);
        if (/^[0-9a-f]{32}$/.test(key) && hashed.size < MAX_KEYS) hashed.add(stored);
        consider(Buffer.from(key, 'latin1'));
      }).catch((error) => (isServerFault(error) ? error : Promise.reject(error))),
    ),
  );
  const failures = listings.filter(isServerFault);
  const unlisted = router.servers.filter((_, at) => listings[at] === false).map(({ name }) => name);
  // A server that refuses the login lists nothing either.
  const [refusal] = await failuresOf(lookups.client, unlisted);
  if (refusal) throw refusal;

  // A hashed key cannot be read back from the server either, but it can still be built from its row.
  let unchecked: string[] = [];
  if (config.postgres && (hashed.size > 0 || unlisted.length > 0)) {
    await withSession(sessionUrl(config.postgres), 'verify', LISTING_TIMEOUT_MS, async (db) => {
      const { watches, unbuilt } = await autoWatches(db, config, lookups);
      if (unlisted.length > 0) unchecked = unbuilt;
      await forEachWatchedKey(db, [...config.watch, ...watches], (key) => {
        const located = tryLocating(router, key);
        if (located && (hashed.delete(located.key) || unlisted.includes(located.server.name))) consider(key);
      });
    });
  }
  const items = [...new Set(names)].flatMap((name) => match(name) ?? []);
  return { items, unlisted, unidentified: hashed.size, unchecked, failures };
}

/** Undefined for a key that `longKeys: reject` keeps out of the cache. */
function tryLocating(router: Router, key: string) {
  try {
    return router.locate(key);
  } catch {
    return undefined;
  }
}
