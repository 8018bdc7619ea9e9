import { flushServer } from '../../client/admin/clearing.js';
import type { Client } from '../../client/client.js';
import type { Key } from '../../client/placement/keys.js';
import { routerOf } from '../../client/router.js';
import { ignore } from '../../common/errors.js';
import type { Lookups } from './lookups.js';

/** What the adapters work with. They read it afresh for each request, so that a reload can swap the parts. */
export interface Services {
  /** The memcached client. */
  readonly client: Client;
  /** Left out, every key is read from the cache alone. */
  readonly lookups?: Lookups;
  /** Reads every lookup as if it had `consistency: strict`. */
  readonly strict?: boolean;
}

/** A key's value, through its lookup if it has one. */
export function readValue(services: Services, key: Key): Promise<Buffer | undefined> {
  const { client, lookups } = services;
  const match = lookups?.match(key);
  return lookups && match
    ? lookups.get(match, services.strict)
    : unlessInDoubt(services, key, () => client.getBuffer(key));
}

/** Reads a key that no lookup owns. If a watch covers it and its value may be stale, it is a miss. */
export function unlessInDoubt<T>(
  { lookups }: Services,
  key: Key,
  read: () => Promise<T>,
): Promise<T | undefined> {
  if (!lookups?.trust.mustAskAbout(key)) return read();
  return lookups.trust.admits(key).then((admitted) => (admitted ? read() : undefined));
}

/** Empties every server. One that answers but will not flush is passed over from then on, and this rejects. */
export async function flushAll({ client, lookups }: Services, expiry = 0): Promise<void> {
  const router = routerOf(client);
  const flushes = await Promise.allSettled(
    router.servers.map(async (server) => {
      const refusal = await flushServer(router, server, expiry);
      if (!refusal) return;
      await lookups?.source.recordRefusedFlush?.(server.name).catch(ignore);
      await lookups?.trust.check();
      throw refusal;
    }),
  );
  for (const flush of flushes) if (flush.status === 'rejected') throw flush.reason;
}

/** Deletes a key's value, wherever its lookup keeps it. False if there was none. */
export async function deleteValue({ client, lookups }: Services, key: Key): Promise<boolean> {
  const match = lookups?.match(key);
  if (!lookups || match?.lookup.watch !== 'auto') return client.delete(key);
  await lookups.trust.catchUp();
  return [...(await client.deleteMany([key, ...lookups.itemsOf(match)])).values()].includes(true);
}
