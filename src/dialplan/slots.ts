// A call limit is the set of calls that hold a slot, not a counter, so a missed or repeated hangup cannot skew it.
import { createHash } from 'node:crypto';
import type { Client } from '../client/client.js';
import { changeSet, expiryAfter } from './expiring-set.js';

/** At 29 bytes a slot, this fits memcached's default item size. */
export const MAX_SLOTS = 30_000;
export const DEFAULT_SLOT_SECONDS = 4 * 3600;

export interface Acquired {
  outcome: 'taken' | 'renewed' | 'full';
  inUse: number;
}

/** Part of the stored format. */
function slotOf(callId: string): string {
  return createHash('sha256').update(callId).digest('base64url').slice(0, 16);
}

export function acquireSlot(client: Client, key: Buffer, callId: string, limit: number, seconds: number) {
  const slot = slotOf(callId);
  return changeSet(client, key, (slots): Acquired => {
    const outcome = slots.has(slot) ? 'renewed' : slots.size < limit ? 'taken' : 'full';
    if (outcome !== 'full') slots.set(slot, expiryAfter(seconds));
    return { outcome, inUse: slots.size };
  });
}

export async function releaseSlot(client: Client, key: Buffer, callId: string): Promise<void> {
  const slot = slotOf(callId);
  await changeSet(client, key, (slots) => slots.delete(slot));
}
