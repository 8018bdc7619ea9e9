import { setTimeout as sleep } from 'node:timers/promises';
import { type Queryable, queryRow } from '../connection/session.js';
import { LOCKS } from '../formats/locks.js';
import type { Batch } from './outbox.js';
import type { Wakeups } from './wakeups.js';

/** Work this recent suggests that more is coming, and polling for it spares the writers their NOTIFY. */
const BUSY_MS = 20;
const BUSY_POLL_MS = 1;
const HEAVY_LOAD_POLL_MS = 25;
const RATE_WINDOW_MS = 250;
/** When we cannot sleep: a writer's transaction is open, or transactions may be prepared. */
const AWAKE_POLL_MS = 5;
/** Backs up NOTIFY, and shows the standbys that we are alive. */
const ASLEEP_POLL_MS = 500;

/**
 * Decides how long to wait between reads. To sleep, it takes the idle lock, which tells writers to NOTIFY. It only
 * ever tries the lock, so it blocks nobody.
 */
export class PollSchedule {
  readonly #db: Queryable;
  readonly #wakeups: Wakeups;
  #asleep = false;
  #lastWork = 0;
  #rowsPerMs = 0;

  constructor(db: Queryable, wakeups: Wakeups) {
    this.#db = db;
    this.#wakeups = wakeups;
  }

  async after({ entries, complete }: Batch): Promise<void> {
    if (entries.length > 0) {
      const now = performance.now();
      this.#rowsPerMs =
        this.#rowsPerMs * Math.exp((this.#lastWork - now) / RATE_WINDOW_MS) + entries.length / RATE_WINDOW_MS;
      this.#lastWork = now;
      if (this.#asleep) await this.#db.query(`select pg_advisory_unlock(${LOCKS.idle})`);
      this.#asleep = false;
      if (complete) await sleep(this.#busyPauseMs());
    } else if (this.#asleep) {
      await this.#wakeups.wait(ASLEEP_POLL_MS);
    } else if (performance.now() - this.#lastWork < BUSY_MS) {
      await sleep(BUSY_POLL_MS);
    } else {
      // With the lock taken we read once more before we wait: those who committed just before did not notify.
      this.#asleep = await this.#tryIdleLock();
      if (!this.#asleep) await sleep(AWAKE_POLL_MS);
    }
  }

  /** Fewer and larger batches leave more of the machine to the writers: 1 ms at 1,000 rows a second, 9 ms at 3,000. */
  #busyPauseMs(): number {
    return Math.min(Math.max(Math.floor(this.#rowsPerMs ** 2), BUSY_POLL_MS), HEAVY_LOAD_POLL_MS);
  }

  /** A transaction that has notified cannot be prepared, so where two-phase commit is enabled we never sleep. */
  async #tryIdleLock(): Promise<boolean> {
    const text = `select case when current_setting('max_prepared_transactions') = '0'
                         then pg_try_advisory_lock(${LOCKS.idle}) else false end as taken`;
    return (await queryRow<{ taken: boolean }>(this.#db, { name: 'idle lock', text })).taken;
  }
}
