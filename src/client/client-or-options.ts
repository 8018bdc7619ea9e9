import { Client, createClient } from './client.js';
import type { CacheOptions } from './options/cache.js';
import { needsAnswer } from './protocol/datagram.js';

/** A client to share, or what `createClient` takes. */
export type ClientOrOptions = Client | CacheOptions | string;

/** The client, and a `close` that leaves a shared one open. Throws for one that cannot read. */
export function useClient(given: ClientOrOptions): { client: Client; close(): Promise<void> } {
  const client = given instanceof Client ? given : createClient(given);
  if (client.config.udp) throw needsAnswer('a Keyv or session store');
  return { client, close: async () => (client === given ? undefined : client.close()) };
}
