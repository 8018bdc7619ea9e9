import { within } from './deadline.js';
import { performance, sleep } from './timers.js';

const MAX_PAUSE_MS = 25;

/** Asks again and again, each time after a longer pause. False once `performance.now()` has reached `giveUpAt`. */
export async function pollUntil(isDone: () => Promise<boolean>, giveUpAt: number): Promise<boolean> {
  for (let pause = 1; performance.now() < giveUpAt; pause = Math.min(1.5 * pause, MAX_PAUSE_MS)) {
    await sleep(pause);
    if (await within(giveUpAt - performance.now(), isDone(), () => false)) return true;
  }
  return false;
}
