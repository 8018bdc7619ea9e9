// An item that any number of daemons change, each by compare-and-swap.

import { MemcachedError } from '../../common/errors.js';
import { performance, sleep } from '../../common/timers.js';
import type { Client } from '../client.js';
import type { Route } from '../cluster.js';
import type { Server } from '../connection/server.js';
import { type Key, keyBytes } from '../placement/keys.js';
import { type Router, routerOf } from '../router.js';
import { EXPIRED, toExpiry } from './expiry.js';
import { add, read, swap } from './operations.js';

export interface Saved {
  /** Empty removes the item. */
  text: string;
  /** The Unix time until which it is needed. */
  until: number;
  /** Told whether the text has been stored, unless that is not known. */
  settle?(isStored: boolean): void;
}

export interface ItemFormat<State extends { save(): Saved | Promise<Saved> }> {
  flags: number;
  /** What such an item holds, for a message. */
  holds: string;
  open(text: string, router: Router, server: Server): State | Promise<State>;
}

type AnyFormat = ItemFormat<{ save(): Saved | Promise<Saved> }>;

interface Change {
  apply(state: unknown): unknown;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** For each key that is being changed, the changes that wait for the next round. */
const queues = new WeakMap<Client, Map<string, Change[]>>();

/** memcached's clock ticks in whole seconds, and an item must outlast what it holds. */
export const expiryFor = (until: number) => toExpiry(new Date((until + 2) * 1000));

/**
 * Applies `apply` atomically; it may run more than once. A process makes all its waiting changes to a key in one
 * swap, so calls do not contend with each other, only agents do. With `server`, the item is kept there.
 */
export function changeItem<State extends { save(): Saved | Promise<Saved> }, T>(
  client: Client,
  key: Key,
  format: ItemFormat<State>,
  apply: (state: State) => T,
  server?: Server,
): Promise<T> {
  const waiting = queues.get(client) ?? new Map<string, Change[]>();
  queues.set(client, waiting);
  const name = `${format.flags} ${server?.name} ${keyBytes(key)}`;
  const router = routerOf(client);
  const route = () => (server ? router.routeTo(server, key) : router.route(key));

  async function workOff(queue: Change[]): Promise<void> {
    waiting.set(name, queue);
    while (queue.length > 0) {
      const changes = queue.splice(0);
      await commit(router, route, format, changes).catch((error) => {
        // Those behind would meet the same fault, after their calls have given up.
        for (const { reject } of [...changes, ...queue.splice(0)]) reject(error);
      });
    }
    waiting.delete(name);
  }

  return new Promise((resolve, reject) => {
    const change = { apply, resolve, reject };
    if (!waiting.get(name)?.push(change)) void workOff([change]);
  });
}

/** Tries again only after a clear "someone was faster". A swap whose outcome is unknown is reported. */
async function commit(
  router: Router,
  findRoute: () => Route,
  format: AnyFormat,
  changes: Change[],
): Promise<void> {
  const giveUpAt = performance.now() + router.config.timeoutMs;
  for (let attempt = 0; performance.now() < giveUpAt; attempt++) {
    const route = findRoute();
    const item = await read(route);
    if (item && item.flags !== format.flags)
      throw new MemcachedError('DATA_EXISTS', `the key holds a value, not ${format.holds}`);
    const before = item?.value.toString('latin1') ?? '';
    const state = await format.open(before, router, route.server);
    const results = changes.map(({ apply }) => apply(state));
    const { text, until, settle } = await state.save();
    const payload = { value: text, flags: format.flags, expiry: text ? expiryFor(until) : EXPIRED };
    const isStored =
      text === before || (await (item ? swap(route, item.cas, payload) : add(route, payload))) === 'stored';
    settle?.(isStored);
    if (isStored) {
      for (const [at, { resolve }] of changes.entries()) resolve(results[at]);
      return;
    }
    if (attempt > 0) await sleep(Math.random() * Math.min(2 ** attempt, 20));
  }
  throw new MemcachedError('TIMEOUT', 'other agents kept changing the key');
}
