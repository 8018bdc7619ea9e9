// Commands that need a second look when they meet a marker, which to callers is no item at all.

import type { Bytes } from '../../common/bytes.js';
import { ignore, MemcachedError } from '../../common/errors.js';
import type { CommandRoute } from '../cluster.js';
import { isMarker, LEASE_FLAGS, LEASE_SECONDS } from '../protocol/markers.js';
import type { Item, StoreMode, StoreResult } from '../protocol/protocol.js';
import { EXPIRED } from './expiry.js';

export interface Payload {
  value: Bytes;
  flags: number;
  expiry: number;
}

export function hideMarker(item: Item | undefined): Item | undefined {
  return item && isMarker(item.flags) ? undefined : item;
}

export async function read(route: CommandRoute, expiry?: number): Promise<Item | undefined> {
  const item = await route.connection.send({ verb: 'read', key: route.key, expiry });
  if (!item || !isMarker(item.flags) || expiry === undefined) return hideMarker(item);
  // The new expiry was meant for a value. A marker must not outlast its own.
  if (item.flags === LEASE_FLAGS)
    await route.connection.send({ verb: 'touch', key: route.key, expiry: LEASE_SECONDS });
  else await release(route, item.cas);
  return undefined;
}

/** Stores over exactly the item that `cas` came from. */
export function swap({ key, connection }: CommandRoute, cas: bigint, payload: Payload): Promise<StoreResult> {
  // The binary protocol reads a token of 0 as "whatever is there".
  if (cas === 0n) {
    return Promise.reject(
      new MemcachedError('NOT_SUPPORTED', 'a CAS token of 0; does memcached run with -C?'),
    );
  }
  return connection.send({ verb: 'store', mode: 'set', key, cas, ...payload });
}

/** Removes the item that `cas` came from, and no other. If that fails, a lease runs out by itself. */
export async function release(route: CommandRoute, cas: bigint): Promise<void> {
  // Without CAS (memcached -C) nothing can be stored under a lease, so there is nothing else to hit.
  if (cas === 0n) await route.connection.send({ verb: 'delete', key: route.key }).catch(ignore);
  else await swap(route, cas, { value: '', flags: LEASE_FLAGS, expiry: EXPIRED }).catch(ignore);
}

export async function add(route: CommandRoute, payload: Payload): Promise<StoreResult> {
  const { key, connection } = route;
  for (let attempt = 0; attempt < 3; attempt++) {
    const result = await connection.send({ verb: 'store', mode: 'add', key, ...payload });
    if (result === 'stored') return result;
    const item = await connection.send({ verb: 'read', key });
    if (!item || !isMarker(item.flags)) break;
    if ((await swap(route, item.cas, payload)) === 'stored') return 'stored';
  }
  return 'not-stored';
}

/** Undefined if there is no counter. */
export async function count(
  route: CommandRoute,
  verb: 'incr' | 'decr',
  delta: bigint,
): Promise<bigint | undefined> {
  try {
    return await route.connection.send({ verb, key: route.key, delta });
  } catch (error) {
    const nonNumeric = error instanceof MemcachedError && error.codeName === 'CLIENT_ERROR';
    if (nonNumeric && !(await read(route))) return undefined;
    throw error;
  }
}

/** Goes round again only after a clear miss and a clear refusal, so it never counts twice. */
export async function countOrCreate(
  route: CommandRoute,
  verb: 'incr' | 'decr',
  delta: bigint,
  initial: bigint,
  expiry: number,
): Promise<bigint> {
  for (let attempt = 0; attempt < 10; attempt++) {
    const counted = await count(route, verb, delta);
    if (counted !== undefined) return counted;
    if ((await add(route, { value: String(initial), flags: 0, expiry })) === 'stored') return initial;
  }
  throw new MemcachedError('NOTSTORED', 'the counter keeps being created and deleted by others');
}

export function store(route: CommandRoute, mode: StoreMode, payload: Payload): Promise<StoreResult> {
  return mode === 'add'
    ? add(route, payload)
    : route.connection.send({ verb: 'store', mode, key: route.key, ...payload });
}
