// A switch asks for a release once, at hangup. It is safe to repeat, so one that fails is tried again from here.
import { setTimeout as sleep } from 'node:timers/promises';
import { isServerFault } from '../common/errors.js';
import type { Services } from '../lookups/reads/services.js';
import { DEFAULT_SLOT_SECONDS, releaseSlot } from './slots.js';

const MAX_OWED = 100_000;
const FIRST_PAUSE_MS = 100;
const LONGEST_PAUSE_MS = 5000;

/** The releases that are being tried again, each with a token of its latest attempt. */
const owed = new Map<string, object>();
export const nameOf = (key: Buffer, callId: string) => `${key.toString('hex')} ${callId}`;

/** Rejects as `releaseSlot` does, and then keeps trying until the slot would have expired by default. */
export async function releaseSurely(services: Services, key: Buffer, callId: string): Promise<void> {
  try {
    await releaseSlot(services.client, key, callId);
  } catch (error) {
    if (isServerFault(error) && owed.size < MAX_OWED) void keepTrying(services, key, callId);
    throw error;
  }
}

/** For a call that takes its slot again. */
export function forgetRelease(key: Buffer, callId: string): void {
  owed.delete(nameOf(key, callId));
}

async function keepTrying(services: Services, key: Buffer, callId: string): Promise<void> {
  const name = nameOf(key, callId);
  const token = {};
  const giveUpAt = performance.now() + 1000 * DEFAULT_SLOT_SECONDS;
  owed.set(name, token);
  for (let pause = FIRST_PAUSE_MS; ; pause = Math.min(2 * pause, LONGEST_PAUSE_MS)) {
    await sleep(pause, undefined, { ref: false });
    if (owed.get(name) !== token) return;
    const again = await releaseSlot(services.client, key, callId).then(() => false, isServerFault);
    if (!again || performance.now() > giveUpAt) break;
  }
  if (owed.get(name) === token) owed.delete(name);
}
