import { performance, sleep } from '../common/timers.js';
import type { Trust } from './trust.js';

const POLL_MS = 50;

/** Waits up to `waitMs` for the doubts that end by themselves, such as a sweep under way. */
export async function awaitSweeps(trust: Trust, waitMs: number, isStopped = () => false): Promise<void> {
  for (const giveUpAt = performance.now() + waitMs; !isStopped(); await sleep(POLL_MS)) {
    await trust.check();
    if (!trust.audit.doubts.some(({ passing }) => passing) || performance.now() > giveUpAt) return;
  }
}
