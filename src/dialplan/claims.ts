// A switch that gives up on `mcdacquire` may ask again for the same call. Both attempts then share one slot, which is
// given back only if all of them are undone.
import { ignore } from '../common/errors.js';
import type { Services } from '../lookups/reads/services.js';
import { nameOf, releaseSurely } from './releases.js';
import { type Acquired, acquireSlot } from './slots.js';

/** This process's attempts at one slot. */
interface Claims {
  inFlight: number;
  /** Since one of them took the slot: how many were told that they hold it, and have not been undone. */
  taking?: { holders: number };
}

/** Weakly, since claims matter only while something can still undo one. */
const known = new Map<string, WeakRef<Claims>>();
const collected = new FinalizationRegistry((name: string) => known.get(name)?.deref() ?? known.delete(name));

function claimsOn(name: string): Claims {
  let claims = known.get(name)?.deref();
  if (claims) return claims;
  claims = { inFlight: 0 };
  known.set(name, new WeakRef(claims));
  collected.register(claims, name);
  return claims;
}

/** As `acquireSlot`, with a way to undo it. */
export async function claimSlot(
  services: Services,
  key: Buffer,
  callId: string,
  limit: number,
  seconds: number,
): Promise<Acquired & { undo?(): Promise<void> }> {
  const claims = claimsOn(nameOf(key, callId));
  async function releaseIfUnclaimed(): Promise<void> {
    if (claims.inFlight > 0 || claims.taking?.holders !== 0) return;
    claims.taking = undefined;
    await releaseSurely(services, key, callId);
  }

  claims.inFlight++;
  try {
    const { outcome, inUse } = await acquireSlot(services.client, key, callId, limit, seconds);
    if (outcome === 'taken') claims.taking = { holders: 0 };
    const { taking } = claims;
    if (outcome === 'full' || !taking) return { outcome, inUse };
    taking.holders++;
    const undo = () => {
      taking.holders--;
      return releaseIfUnclaimed();
    };
    return { outcome, inUse, undo };
  } finally {
    claims.inFlight--;
    // An undo may have left the slot to this attempt, which has failed.
    releaseIfUnclaimed().catch(ignore);
  }
}
