import type { Client } from '../client/client.js';
import type { Lookups } from './lookups.js';

/** What the adapters work with. They read it afresh for each request, so that a reload can swap the parts. */
export interface Services {
  readonly client: Client;
  readonly lookups?: Lookups;
}

/** A key's value, through its lookup if it has one. */
export function readValue({ client, lookups }: Services, key: string | Buffer): Promise<Buffer | undefined> {
  const match = lookups?.match(key);
  return lookups && match ? lookups.get(match) : client.getBuffer(key);
}
