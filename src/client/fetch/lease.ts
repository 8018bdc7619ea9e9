// A lease is a marker in the key's place. Its CAS token lets the holder store only if nobody has deleted or
// written the key since, and it takes nothing but `add` and `cas`, so it works over every protocol.
import { ignore } from '../../common/errors.js';
import { clearInterval, setInterval } from '../../common/timers.js';
import type { Route } from '../cluster.js';
import { LEASE_FLAGS, LEASE_SECONDS } from '../protocol/markers.js';
import type { Item } from '../protocol/protocol.js';

const RENEW_MS = 1000;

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

/** Renews a lease until the result is called, so that only a holder who has died loses it. */
export function keepAlive({ key, connection }: Route, cas: bigint): () => void {
  const renew = async () => {
    // A touch has no condition. Should a value slip in between the two, it merely expires early.
    const item = await connection.send({ verb: 'read', key });
    if (item?.cas === cas) await connection.send({ verb: 'touch', key, expiry: LEASE_SECONDS });
  };
  const timer = setInterval(() => renew().catch(ignore), RENEW_MS).unref();
  return () => clearInterval(timer);
}
