// The active invalidator audits the database for all readers, on a session of its own, so that delivery never waits for it.
import { setTimeout as sleep } from 'node:timers/promises';
import { ignore, messageOf } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import { publishVerdict, VERDICT_EVERY_MS } from '../../../src/trust/verdicts.js';
import { Session } from '../connection/session.js';
import { type AuditAnswer, type AuditRecords, stampOwner } from '../formats/audit-records.js';
import { readAudit } from './auditor.js';
import type { Placements } from './placements.js';
import { Rechecker } from './recheck.js';

/** The first inspection after a restart of PostgreSQL covers every sealed object. */
const QUERY_TIMEOUT_MS = 30_000;
/** For analysing lookups again, in each audit. The next verdict must not be late. */
const CHECK_BUDGET_MS = 300;
const RETRY_MS = 1000;

export class Inspector {
  constructor(
    readonly url: string,
    readonly placements: Placements,
    readonly log: Logger,
    readonly signal: AbortSignal,
    readonly onAudit: (records: AuditRecords) => void,
  ) {}

  /** Until `signal` aborts. Never rejects, since readers ask PostgreSQL themselves while there is no verdict. */
  async run(): Promise<void> {
    const { signal } = this;
    while (!signal.aborted) {
      await this.#inSession().catch((error) => {
        if (!signal.aborted)
          this.log.warn({ error: messageOf(error) }, 'cannot audit the database for the readers; retrying');
      });
      await sleep(RETRY_MS, undefined, { signal }).catch(ignore);
    }
  }

  async #inSession(): Promise<never> {
    const { signal } = this;
    const db = await Session.open(this.url, 'inspector', QUERY_TIMEOUT_MS);
    const close = () => db.close();
    signal.addEventListener('abort', close);
    try {
      signal.throwIfAborted();
      await db.query(
        `set default_transaction_isolation = 'read committed'; set statement_timeout = ${QUERY_TIMEOUT_MS}`,
      );
      const rechecker = new Rechecker(db);
      for (;;)
        await Promise.all([this.#audit(db, rechecker), sleep(VERDICT_EVERY_MS, undefined, { signal })]);
    } finally {
      signal.removeEventListener('abort', close);
      close();
    }
  }

  async #audit(db: Session, rechecker: Rechecker): Promise<void> {
    const hasChecks = (answer: AuditAnswer) =>
      'unchecked' in answer && rechecker.canCheck(Object.keys(answer.unchecked));
    let records = await readAudit(db, null);
    // Before the verdict, so that a harmless migration puts nothing in doubt.
    if (hasChecks(records)) records = await rechecker.run(CHECK_BUDGET_MS).then(() => readAudit(db, null));
    if ('standby' in records || 'missing' in records) return;
    const verdict = JSON.stringify({ ...records, checking: hasChecks(records) });
    for (const { cluster, digest } of this.placements.inUse)
      publishVerdict(cluster, stampOwner(records.history, digest), verdict);
    this.onAudit(records);
    if (records.uninspected) await db.query('select mcd.inspect_seals()');
    if (records.hasWaits) await db.query('select mcd.end_waits()');
  }
}
