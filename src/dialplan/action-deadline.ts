import { ActionError, Result } from './results.js';

/** The share of the deadline for the work itself. The rest is kept for telling the switch how it went. */
const WORK_SHARE = 0.9;

/** An action's two deadlines. They share a timer, since a second one shows in the rate of actions. */
export class ActionDeadline {
  #timer: NodeJS.Timeout;
  #tooLate: ActionError | undefined;
  readonly #failWork: ((error: ActionError) => void)[] = [];

  constructor(timeoutMs: number, abort: () => void) {
    this.#timer = setTimeout(() => {
      this.#timer = setTimeout(abort, timeoutMs * (1 - WORK_SHARE));
      this.#tooLate = new ActionError(Result.TIMEOUT, `not done within ${timeoutMs} ms`);
      for (const fail of this.#failWork) fail(this.#tooLate);
    }, timeoutMs * WORK_SHARE);
  }

  /** Settles as the work does, or rejects once its share of the time is over. */
  limit<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      this.#failWork.push(reject);
      if (this.#tooLate) reject(this.#tooLate);
      else work().then(resolve, reject);
    });
  }

  clear(): void {
    clearTimeout(this.#timer);
  }
}
