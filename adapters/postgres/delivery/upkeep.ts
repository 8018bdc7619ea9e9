// Decides when the active invalidator repairs. That takes connections of its own, so neither delivery nor the audit waits.
import { messageOf } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import type { PostgresConfig } from '../../../src/config/schema.js';
import type { AuditRecords } from '../formats/audit-records.js';
import { repair } from '../install/repair.js';

/** A migration is often several statements, and is best mended once. */
const QUIET_MS = 1000;
/** After a table was busy. */
const RETRY_MS = 2000;
/** For what changes with no sign in the catalog: a grant is given back, or the last reader of an entry has gone. */
const LOOK_AGAIN_MS = 15_000;

export class Upkeep {
  #dueAt = Number.POSITIVE_INFINITY;
  #running = false;
  #state = '';
  #reported = new Set<string>();

  constructor(
    readonly postgres: PostgresConfig,
    readonly log: Logger,
    readonly signal: AbortSignal,
  ) {}

  /** Told of each audit. */
  consider({ causes, unlisted, uninspected, sealsVersion, namesVersion }: AuditRecords): void {
    const isBroken = Object.keys(causes).length > 0;
    const state = JSON.stringify([sealsVersion, causes, isBroken && namesVersion]);
    if (state !== this.#state || (isBroken && uninspected)) this.#dueIn(QUIET_MS);
    else if (isBroken || unlisted.length > 0) this.#dueIn(LOOK_AGAIN_MS);
    this.#state = state;
    if (this.#running || performance.now() < this.#dueAt) return;
    [this.#running, this.#dueAt] = [true, Number.POSITIVE_INFINITY];
    void this.#repair().finally(() => (this.#running = false));
  }

  #dueIn(ms: number): void {
    this.#dueAt = Math.min(this.#dueAt, performance.now() + ms);
  }

  async #repair(): Promise<void> {
    const { mended, left } = await repair(this.postgres, this.signal).catch((error) => ({
      mended: [],
      left: [{ subject: 'schema mcd', reason: messageOf(error), passing: false }],
    }));
    if (this.signal.aborted) return;
    if (mended.length > 0) this.log.info({ steps: mended.length, reasons: mended.slice(0, 10) }, 'repaired');
    if (left.length > 0) this.#dueIn(left.some(({ passing }) => passing) ? RETRY_MS : LOOK_AGAIN_MS);
    for (const { subject, reason } of left)
      if (!this.#reported.has(subject + reason)) this.log.warn({ subject, reason }, 'cannot repair');
    this.#reported = new Set(left.map(({ subject, reason }) => subject + reason));
  }
}
