import { within } from '../common/deadline.js';
import { MemcachedError } from '../common/errors.js';
import type { Key } from '../placement/keys.js';
import { checkFlags, checkValue } from './arguments.js';
import type { Cluster } from './cluster.js';
import { type Ttl, toExpiry } from './expiry.js';
import { absence, type Loaded, readThrough } from './read-through.js';

export type Loader = () => string | undefined | Promise<string | undefined>;

export interface FetchOptions {
  /** Defaults to `defaultTtl`. */
  ttl?: Ttl;
  flags?: number;
  /** Caches "the loader found nothing" for this long. Without it, that is not cached. */
  absentTtl?: Ttl;
  /** How long to wait for another caller's load before starting one too. Defaults to 10 s. */
  waitMs?: number;
  /** Rejects if the loader takes longer. Defaults to 30 s. */
  loadTimeoutMs?: number;
}

/** Client.fetch: options and text on top of readThrough. */
export function fetchText(
  cluster: Cluster,
  key: Key,
  loader: Loader,
  options: FetchOptions,
): Promise<string | undefined> {
  const { config } = cluster;
  const { ttl = config.defaultTtl, absentTtl, waitMs = 10_000, loadTimeoutMs = 30_000 } = options;
  const flags = checkFlags(options.flags ?? config.flags);

  async function load(): Promise<Loaded<string | undefined>> {
    const loaded = await within(loadTimeoutMs, Promise.resolve(loader()), () => {
      throw new MemcachedError('TIMEOUT', `the loader took more than ${loadTimeoutMs} ms`);
    });
    if (loaded !== undefined && loaded !== null) {
      return { result: loaded, payload: { value: checkValue(loaded), flags, expiry: toExpiry(ttl) } };
    }
    return { result: undefined, payload: absentTtl === undefined ? undefined : absence(toExpiry(absentTtl)) };
  }

  return readThrough({
    route: () => cluster.route(key),
    cached: (item) => item?.value.toString(),
    load,
    waitMs,
    survivesOutage: false,
  });
}
