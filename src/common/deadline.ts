import { clearTimeout, setTimeout } from './timers.js';

/** The longest time that an option may name. */
export const MAX_MILLISECONDS = 3_600_000;

/** Node fires a longer timer at once. */
const LONGEST_TIMER_MS = 2 ** 31 - 1;

/** Settles as `work` does, or with what `onTimeout` returns or throws once `ms` have passed. */
export function within<T, U = T>(ms: number, work: Promise<T>, onTimeout: () => U): Promise<T | U> {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(
      () => {
        try {
          resolve(onTimeout());
        } catch (error) {
          reject(error);
        }
      },
      Math.min(ms, LONGEST_TIMER_MS),
    );
    work.then(
      (value) => {
        clearTimeout(timer);
        resolve(value);
      },
      (error) => {
        clearTimeout(timer);
        reject(error);
      },
    );
  });
}

/** The deadline of `answerWithin` has passed. */
export class NoAnswer extends Error {}

/** Settles as `work` does, or rejects once `ms` have passed. The error can name who was asked, and where `ms` comes from. */
export function answerWithin<T>(
  ms: number,
  work: Promise<T>,
  about?: { asked: string; setting: string },
): Promise<T> {
  return within(ms, work, () => {
    const silence = `no answer within ${ms} ms`;
    throw new NoAnswer(about ? `${about.asked} gave ${silence} (${about.setting})` : silence);
  });
}
