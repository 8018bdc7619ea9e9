import { isServerFault, MemcachedError } from '../../common/errors.js';
import { performance, sleep } from '../../common/timers.js';
import type { Route } from '../cluster.js';
import { type Payload, release, swap } from '../commands/operations.js';
import { ABSENT_FLAGS, LEASE_FLAGS } from '../protocol/markers.js';
import type { Item } from '../protocol/protocol.js';
import { claim, keepAlive } from './lease.js';

const MAX_POLL_MS = 50;
/** After this many loads that stored nothing, waiters stop taking turns and all load. */
const MAX_LEASES_AWAITED = 2;
/** A proxy that hides leases, as our gateway does, makes the key seem to vanish every time. */
const MAX_VANISHINGS = 5;

export interface Loaded<T> {
  result: T;
  /** What to cache, if anything. */
  payload: Payload | undefined;
}

export interface ReadThrough<T> {
  /** Called for each attempt, since a connection may have been replaced. */
  route(): Route;
  /** Turns a cached item into the result. Undefined stands for a cached "there is none". */
  cached(item: Item | undefined, route: Route): T;
  load(): Promise<Loaded<T>>;
  /** May give up on a load before it ends. What that finds is stored all the same. */
  inTime?(loading: Promise<T>): Promise<T>;
  /** Set if the caller has only just found the key empty, which spares a look before the lease. */
  justMissed?: boolean;
  /** How long to wait for another's load before starting one too. */
  waitMs: number;
  /** Told when what was loaded cannot be stored. */
  onLost(error: Error): void;
  /** If given, a failure of memcached goes here, and the value is loaded instead. */
  onOutage?(error: Error): void;
}

interface Found {
  route: Route;
  /** A value or an absence, or else a lease to load under. Undefined if the key never held still. */
  item: Item | undefined;
}

export function absence(expiry: number): Payload {
  return { value: '', flags: ABSENT_FLAGS, expiry };
}

/**
 * Every token is read before its load begins, so an invalidation that the load may have missed also voids the store.
 * Callers in one process share nothing but the lease: joining a running load could give one of them a value from
 * before a commit that it has already seen.
 */
export async function readThrough<T>(read: ReadThrough<T>): Promise<T> {
  const found = await findOrLease(read).catch((error) => {
    if (!read.onOutage || !isServerFault(error)) throw error;
    read.onOutage(error);
    return undefined;
  });
  const { inTime = (loading) => loading } = read;
  if (!found?.item) return inTime(read.load().then(({ result }) => result));
  const { route, item } = found;
  if (item.flags !== LEASE_FLAGS) return read.cached(item.flags === ABSENT_FLAGS ? undefined : item, route);
  return inTime(loadUnderLease(read, route, item));
}

async function loadUnderLease<T>(read: ReadThrough<T>, route: Route, item: Item): Promise<T> {
  const stopRenewing = keepAlive(route, item.cas);
  try {
    const { result, payload } = await read.load();
    await replace(route, item.cas, payload, read.onLost);
    return result;
  } catch (error) {
    await release(route, item.cas);
    throw error;
  } finally {
    stopRenewing();
  }
}

/** What was loaded is good whether or not it can be cached, so this never rejects. */
export async function replace(
  route: Route,
  cas: bigint,
  payload: Payload | undefined,
  onLost: (error: Error) => void,
): Promise<void> {
  const stored = payload && (await swap(route, cas, payload).catch((error) => void onLost(error)));
  if (!stored) await release(route, cas);
}

async function findOrLease<T>(read: ReadThrough<T>): Promise<Found> {
  const giveUpAt = performance.now() + read.waitMs;
  const leases = new Set<bigint>();
  for (let pause = 1, vanishings = 0; ; pause = Math.min(2 * pause, MAX_POLL_MS)) {
    const route = read.route();
    const skipsLook = read.justMissed && pause === 1;
    const present = skipsLook ? undefined : await route.connection.send({ verb: 'read', key: route.key });
    const { won, item } = present ? { won: false, item: present } : await claim(route);
    if (won || (item && item.flags !== LEASE_FLAGS)) return { route, item };
    if (item) leases.add(item.cas);
    else if (++vanishings === MAX_VANISHINGS) {
      read.onLost(new MemcachedError('NOT_SUPPORTED', 'no lease can be had on the key, so it is not cached'));
      return { route, item };
    }
    if (leases.size > MAX_LEASES_AWAITED || performance.now() >= giveUpAt) return { route, item };
    await sleep(pause);
  }
}
