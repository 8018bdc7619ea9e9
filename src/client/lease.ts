// A lease is a marker in the key's place. Its CAS token lets the holder store only if nobody has deleted or
// written the key since, and it takes nothing but `add` and `cas`, so it works over every protocol.
import { LEASE_FLAGS } from '../protocol/markers.js';
import type { Item } from '../protocol/protocol.js';
import type { Route } from './cluster.js';

/** memcached counts whole seconds, so a lease that is not renewed ends after two to three. */
export const LEASE_SECONDS = 3;

export interface Claim {
  /** Whether the marker in `item` is the caller's. */
  won: boolean;
  /** What the key holds now. Undefined if it was deleted in that very instant. */
  item: Item | undefined;
}

/** Puts a lease on the key if it is empty, and reads it back, in one round trip. */
export async function claim({ key, connection }: Route): Promise<Claim> {
  const [added, item] = await Promise.all([
    connection.send({
      verb: 'store',
      mode: 'add',
      key,
      value: '',
      flags: LEASE_FLAGS,
      expiry: LEASE_SECONDS,
    }),
    connection.send({ verb: 'read', key }),
  ]);
  return { won: added === 'stored' && item?.flags === LEASE_FLAGS, item };
}
