import { within } from '../../common/deadline.js';
import { MemcachedError } from '../../common/errors.js';
import type { Cluster, Route } from '../cluster.js';
import { checkOptions, checkValue, invalid } from '../commands/arguments.js';
import { type Ttl, toExpiry } from '../commands/expiry.js';
import type { CodecOptions, FetchOptions } from '../commands/options.js';
import { md5 } from '../placement/hashes.js';
import { type Key, OWN_KEYS } from '../placement/keys.js';
import type { Item } from '../protocol/protocol.js';
import { type Format, formatFor } from './format.js';
import { absence, type Loaded, readThrough, replace } from './read-through.js';

const LOAD_TIMEOUT_MS = 30_000;

/** Gives `fetch` the value on a miss, or undefined if there is none. */
export type Loader<T = string> = () => T | undefined | Promise<T | undefined>;

/** For what goes on, or goes wrong, after the caller has its answer. */
interface Background {
  track(work: Promise<unknown>): void;
  onLost(error: Error): void;
}

/** Runs the loader within its deadline. */
async function loadAs(
  format: Format,
  loader: Loader<unknown>,
  { loadTimeoutMs = LOAD_TIMEOUT_MS }: FetchOptions,
) {
  const loaded = await within(loadTimeoutMs, Promise.resolve(loader()), () => {
    throw new MemcachedError('TIMEOUT', `the loader took more than ${loadTimeoutMs} ms`);
  });
  return format.write(loaded);
}

/** Client.fetch when there is no server to ask. */
export async function loadUncached(
  { config }: Cluster,
  loader: Loader<unknown>,
  options: FetchOptions & CodecOptions,
): Promise<unknown> {
  return (await loadAs(formatFor(config, options), loader, options))?.result;
}

/** Client.fetch: its options, and reloading in the background, on top of readThrough. */
export function fetchValue(
  cluster: Cluster,
  key: Key,
  loader: Loader<unknown>,
  options: FetchOptions & CodecOptions,
  { track, onLost }: Background,
): Promise<unknown> {
  checkOptions(options);
  const { config } = cluster;
  const {
    ttl = config.defaultTtl,
    staleTtl,
    absentTtl,
    waitMs = 10_000,
    loadTimeoutMs = LOAD_TIMEOUT_MS,
  } = options;
  const format = formatFor(config, options);
  if (staleTtl !== undefined && !(typeof ttl === 'number' && ttl > 0 && staleTtl >= 0)) {
    throw invalid('staleTtl is a number of seconds, and needs a ttl in seconds above 0');
  }
  const lifetime = staleTtl ? Number(ttl) + staleTtl : ttl;
  const route = () => cluster.route(key, options.group);

  async function load(): Promise<Loaded<unknown>> {
    const loaded = await loadAs(format, loader, options);
    if (loaded === undefined) {
      return {
        result: undefined,
        payload: absentTtl === undefined ? undefined : absence(toExpiry(absentTtl)),
      };
    }
    if (staleTtl) await markFresh(route, 'set', ttl).catch(onLost);
    const { result, value, flags } = loaded;
    return { result, payload: { value: checkValue(value), flags, expiry: toExpiry(lifetime) } };
  }

  /** The stale item's own token is the lease, so a delete voids this store like any other. */
  async function reloadIfStale(item: Item, from: Route): Promise<void> {
    if (!(await markFresh(() => from, 'add', loadTimeoutMs / 1000))) return;
    try {
      await replace(from, item.cas, (await load()).payload, onLost);
    } catch (error) {
      await markFresh(() => from, 'set', 1);
      throw error;
    }
  }

  return readThrough({
    route,
    cached(item, from) {
      if (item && staleTtl) track(reloadIfStale(item, from).catch(onLost));
      return item && format.read(item);
    },
    load,
    waitMs,
    onLost,
    onOutage: config.errorsAsMisses ? onLost : undefined,
  });
}

/**
 * A value is fresh while a companion key beside it exists. That leaves the value as other clients know it, works
 * over every protocol, and lets an `add` pick the one caller who reloads.
 */
async function markFresh(route: () => Route, mode: 'set' | 'add', ttl: Ttl): Promise<boolean> {
  const { key, connection } = route();
  const companion = `${OWN_KEYS}fresh:${md5(key).toString('hex')}`;
  return (
    (await connection.send({
      verb: 'store',
      mode,
      key: companion,
      value: '',
      flags: 0,
      expiry: toExpiry(ttl),
    })) === 'stored'
  );
}
