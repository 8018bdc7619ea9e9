// The real timers and clock. A program's tests may fake the global ones, and sockets go on in real time: a write that
// waited for a faked tick would never leave.
import timers from 'node:timers';

export { performance } from 'node:perf_hooks';

export const { setTimeout, clearTimeout, setInterval, clearInterval, setImmediate } = timers;

/** Milliseconds since 1970. */
export const unixTime = Date.now;

// No module has the real one if it was faked before this import. Jest, Vitest and Sinon all give their fake a `clock`.
export const nextTick: (callback: () => void) => void =
  'clock' in process.nextTick ? setImmediate : process.nextTick;

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
