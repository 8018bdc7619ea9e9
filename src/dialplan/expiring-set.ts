// A set whose members expire one by one, kept in one item and changed by compare-and-swap.
// Stored format: flags SET_FLAGS, and a line `@<Unix time of expiry> <member>\n` for each member. Without the @,
// memcached would take the item for a counter, and an `incr` would overwrite it.

import { setTimeout as sleep } from 'node:timers/promises';
import type { Client } from '../client/client.js';
import type { Route } from '../client/cluster.js';
import { EXPIRED, toExpiry } from '../client/commands/expiry.js';
import { add, read, swap } from '../client/commands/operations.js';
import type { Server } from '../client/connection/server.js';
import { type Key, keyBytes } from '../client/placement/keys.js';
import type { Item } from '../client/protocol/protocol.js';
import { routerOf } from '../client/router.js';
import { MemcachedError } from '../common/errors.js';

const SET_FLAGS = 0x6d53_0000;

/** Members, which are ASCII without line breaks, and the Unix time at which each expires. */
export type Members = Map<string, number>;

interface Change {
  apply(members: Members): unknown;
  resolve(result: unknown): void;
  reject(error: unknown): void;
}

/** For each key that is being changed, the changes that wait for the next round. */
const queues = new WeakMap<Client, Map<string, Change[]>>();

export function expiryAfter(seconds: number): number {
  return Math.ceil(Date.now() / 1000) + seconds;
}

/**
 * Applies `apply` atomically; it may run more than once. A process makes all its waiting changes to a key in one
 * swap, so calls do not contend with each other, only agents do. With `server`, the set is kept there.
 */
export function changeSet<T>(
  client: Client,
  key: Key,
  apply: (members: Members) => T,
  server?: Server,
): Promise<T> {
  const waiting = queues.get(client) ?? new Map<string, Change[]>();
  queues.set(client, waiting);
  const name = `${server?.name} ${keyBytes(key)}`;
  const route = () => (server ? routerOf(client).routeTo(server, key) : routerOf(client).route(key));

  async function workOff(queue: Change[]): Promise<void> {
    waiting.set(name, queue);
    while (queue.length > 0) {
      const changes = queue.splice(0);
      await commit(route, changes, client.config.timeoutMs).catch((error) => {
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
async function commit(findRoute: () => Route, changes: Change[], timeoutMs: number): Promise<void> {
  const giveUpAt = performance.now() + timeoutMs;
  for (let attempt = 0; performance.now() < giveUpAt; attempt++) {
    const route = findRoute();
    const item = await read(route);
    const before = item?.value.toString('latin1') ?? '';
    const members = parse(item, before);
    const results = changes.map(({ apply }) => apply(members));
    const payload = serialize(members);
    if (
      payload.value === before ||
      (await (item ? swap(route, item.cas, payload) : add(route, payload))) === 'stored'
    ) {
      for (const [at, { resolve }] of changes.entries()) resolve(results[at]);
      return;
    }
    if (attempt > 0) await sleep(Math.random() * Math.min(2 ** attempt, 20));
  }
  throw new MemcachedError('TIMEOUT', 'other agents kept changing the key');
}

function parse(item: Item | undefined, text: string): Members {
  if (item && item.flags !== SET_FLAGS)
    throw new MemcachedError('DATA_EXISTS', 'the key holds a value, not slots');
  const now = Date.now() / 1000;
  const members: Members = new Map();
  for (const line of text.split('\n')) {
    const space = line.indexOf(' ');
    const expiry = Number(line.slice(1, space));
    if (expiry > now) members.set(line.slice(space + 1), expiry);
  }
  return members;
}

function serialize(members: Members) {
  let value = '';
  let last = 0;
  for (const [member, expiry] of members) {
    value += `@${expiry} ${member}\n`;
    last = Math.max(last, expiry);
  }
  // memcached's clock ticks in whole seconds, and the item must outlast its members.
  return { value, flags: SET_FLAGS, expiry: last ? toExpiry(new Date((last + 2) * 1000)) : EXPIRED };
}
