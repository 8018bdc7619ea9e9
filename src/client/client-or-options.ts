import { Client, createClient } from './client.js';
import type { CacheOptions } from './options/cache.js';

/** A client to share, or what `createClient` takes. */
export type ClientOrOptions = Client | CacheOptions | string;

/** The client, and a `close` that leaves a shared one open. */
export function useClient(given: ClientOrOptions): { client: Client; close(): Promise<void> } {
  if (given instanceof Client) return { client: given, close: async () => {} };
  const client = createClient(given);
  return { client, close: () => client.close() };
}
