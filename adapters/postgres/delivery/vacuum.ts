import { messageOf } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import { withSession } from '../connection/session.js';

const DEAD_ROWS = 20_000;
const MIN_INTERVAL_MS = 2000;
const TIMEOUT_MS = 600_000;

/** Autovacuum comes by once a minute, which at thousands of rows a second is too seldom to keep a queue small. */
export class Vacuum {
  #deadRows = 0;
  #notBefore = 0;

  constructor(
    readonly url: string,
    readonly log: Logger,
    readonly signal: AbortSignal,
  ) {}

  /** Starts a vacuum in the background if one is due. Waits out a backlog, which it would only slow down. */
  note(removedRows: number, caughtUp: boolean): void {
    this.#deadRows += removedRows;
    if (this.#deadRows < DEAD_ROWS || !caughtUp || performance.now() < this.#notBefore) return;
    this.#deadRows = 0;
    this.#notBefore = Number.POSITIVE_INFINITY;
    // Giving pages back takes a lock that stalls writers, so that is left to a quiet moment.
    const sql = `vacuum (skip_locked, truncate ${removedRows === 0}) mcd.outbox, mcd.changes, mcd.parked`;
    withSession(this.url, 'vacuum', TIMEOUT_MS, async (db) => {
      const close = () => db.close();
      this.signal.addEventListener('abort', close);
      if (!this.signal.aborted)
        await db.query(sql).finally(() => this.signal.removeEventListener('abort', close));
    })
      .catch(
        (error) =>
          this.signal.aborted || this.log.warn({ error: messageOf(error) }, 'cannot vacuum the outbox'),
      )
      .finally(() => {
        this.#notBefore = performance.now() + MIN_INTERVAL_MS;
      });
  }
}
