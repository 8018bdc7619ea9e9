// Carries one server's share of a batch to memcached.

import { deleteKeys, flushServer } from '../../../src/client/admin/clearing.js';
import type { Cluster, Route } from '../../../src/client/cluster.js';
import { expiryIn, toExpiry } from '../../../src/client/commands/expiry.js';
import { hideMarker, swap } from '../../../src/client/commands/operations.js';
import type { Server } from '../../../src/client/connection/server.js';
import { claim } from '../../../src/client/fetch/lease.js';
import type { Item } from '../../../src/client/protocol/protocol.js';
import type { ByteString } from '../../../src/common/bytes.js';
import { within } from '../../../src/common/deadline.js';
import { type MemcachedError, messageOf } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import { type Job, netEffect, type Outcome } from './net-effect.js';
import type { Entry } from './outbox.js';

/** Claiming a key reads its present value, so this bounds memory. */
const STORES_AT_ONCE = 100;
const ATTEMPTS = 3;

/** How long one server may keep the others waiting. */
const patienceMs = (jobs: number) => 100 + jobs / 20;

export interface DeliveryContext {
  cluster: Cluster;
  log: Logger;
  /** Rejects unless this is, at this very moment, the active invalidator, and the work is still its to do. */
  confirmLeader(): Promise<void>;
  /** Told of each flush that a server has carried out or refused. */
  flushed(server: string, refusal: MemcachedError | undefined): Promise<void>;
}

/** Sorts entries by server, keeping their order. A flush goes to every server. */
export function sortByServer(entries: Entry[], { cluster, log }: DeliveryContext): Map<Server, Job[]> {
  const shares = new Map<Server, Job[]>(cluster.servers.map((server) => [server, []]));
  for (const entry of entries) {
    if (entry.op === 'flush') {
      for (const jobs of shares.values()) jobs.push({ key: undefined, entry });
      continue;
    }
    try {
      const { key, server } = cluster.locate(entry.derivedKey ?? entry.key ?? '');
      shares.get(server)?.push({ key, entry });
    } catch (error) {
      log.warn(
        { key: describe(entry), error: messageOf(error) },
        'skipped a queued key that memcached cannot hold',
      );
    }
  }
  for (const [server, jobs] of shares) if (jobs.length === 0) shares.delete(server);
  return shares;
}

/** Resolves once the server has answered for every job. After a rejection, any of them may have been done. */
export async function deliver(server: Server, jobs: Job[], context: DeliveryContext): Promise<void> {
  const { flush, deletes, stores } = netEffect(jobs);
  const refusal = flush ? await flushServer(context.cluster, server) : undefined;
  await deleteKeys(context.cluster, server, deletes);
  for (let from = 0; from < stores.length; from += STORES_AT_ONCE) {
    await storeValues(server, stores.slice(from, from + STORES_AT_ONCE), context);
  }
  if (flush) await context.flushed(server.name, refusal);
}

/** False if the server fails, or is too slow to be waited for. The delivery may then still be under way. */
export function deliverPromptly(server: Server, jobs: Job[], context: DeliveryContext): Promise<boolean> {
  const delivery = deliver(server, jobs, context).then(
    () => true,
    () => false,
  );
  return within(patienceMs(jobs.length), delivery, () => false);
}

/**
 * A late delete costs a miss, but a late store would put an old value over a new one. So each store is fenced:
 * read the key's token, confirm that we still lead, then store against that token. Whatever a successor does to
 * the key changes the token first.
 */
async function storeValues(
  server: Server,
  stores: [ByteString, Outcome][],
  context: DeliveryContext,
): Promise<void> {
  let left = stores;
  for (let attempt = 0; attempt < ATTEMPTS && left.length > 0; attempt++) {
    const claims = await Promise.all(
      left.map(async ([key, outcome]) => {
        const route = { key, connection: context.cluster.connectionTo(server, key), server };
        const item = await claim(route).then(
          (claimed) => claimed.item,
          (error) => rethrowIfBroken(route, error),
        );
        return { route, outcome, item };
      }),
    );
    await context.confirmLeader();
    const done = await Promise.all(
      claims.map(({ route, outcome, item }) => item && store(route, item, outcome, context)),
    );
    left = left.filter((_, at) => !done[at]);
  }
  // Others keep writing these keys. Delete them: a miss is safer than a stale value.
  const contested = left.map(([key]) => key);
  await deleteKeys(context.cluster, server, contested);
}

/** False if someone else wrote the key in between. */
async function store(
  route: Route,
  item: Item,
  outcome: Outcome,
  { cluster, log }: DeliveryContext,
): Promise<boolean> {
  const entry = hideMarker(item) ? outcome.ifPresent : outcome.ifAbsent;
  if (entry === 'unchanged') return true;
  if (entry !== 'nothing') {
    const { flags, defaultTtl } = cluster.config;
    const expiry = entry.ttl === null ? toExpiry(defaultTtl) : expiryIn(entry.ttl);
    try {
      return (await swap(route, item.cas, { value: entry.value ?? '', flags, expiry })) === 'stored';
    } catch (error) {
      rethrowIfBroken(route, error);
      log.error(
        { key: describe(entry), error: messageOf(error) },
        'memcached refused a queued value; deleting its key',
      );
    }
  }
  // Also after a replace that found no value: a reader may hold a lease, and be loading the old row.
  await route.connection.send({ verb: 'delete', key: route.key });
  return true;
}

/** An error that leaves the connection usable is memcached's answer, and asking again would not change it. */
function rethrowIfBroken({ connection }: Route, error: unknown): undefined {
  if (!connection.usable) throw error;
  return undefined;
}

function describe({ key, derivedKey }: Entry): string | undefined {
  return derivedKey?.slice(0, 250) ?? key?.toString('utf8', 0, 250);
}
