import { performance } from '../../common/timers.js';

/** The fills that may start at once after a quiet time, and how fast that allowance comes back. */
const BURST = 100;
const BURST_PER_SECOND = 10;
/** Beyond the burst there is one fill at a time, and then a rest this many times as long. */
const REST = 4;

/** Keeps the pages that misses fill to a small share of the database's time, so that a cold deck is no worse than none. */
export class FillPace {
  #burstLeft = BURST;
  #countedAt = performance.now();
  #running = 0;
  #restsUntil = 0;

  /** Whether misses are so few that each can have its page at once. */
  get isQuiet(): boolean {
    const now = performance.now();
    this.#burstLeft = Math.min(BURST, this.#burstLeft + ((now - this.#countedAt) * BURST_PER_SECOND) / 1000);
    this.#countedAt = now;
    return this.#burstLeft >= 1;
  }

  get hasRoom(): boolean {
    return this.isQuiet || (this.#running === 0 && performance.now() >= this.#restsUntil);
  }

  async run<T>(fill: () => Promise<T>): Promise<T> {
    const startedAt = performance.now();
    this.#burstLeft = Math.max(0, this.#burstLeft - 1);
    this.#running++;
    try {
      return await fill();
    } finally {
      this.#running--;
      this.#restsUntil = performance.now() + REST * (performance.now() - startedAt);
    }
  }
}
