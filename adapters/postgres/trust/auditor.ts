// A reader's audit: from the active invalidator's verdict while there is a recent one, and otherwise from PostgreSQL.
import { within } from '../../../src/common/deadline.js';
import { ignore } from '../../../src/common/errors.js';
import { performance } from '../../../src/common/timers.js';
import type { Audit, Doubt, Reader } from '../../../src/trust/audit.js';
import { VERDICT_LIFE_MS } from '../../../src/trust/verdicts.js';
import { ignoring, isOutage } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import type { AuditAnswer, AuditRecords, SealRecord } from '../formats/audit-records.js';
import { isTableSubject } from '../formats/seal-names.js';
import { doubtsAboutSeals, plansFor } from './seal-doubts.js';
import { auditServers } from './server-doubts.js';

export const AUDIT_TIMEOUT_MS = 1500;

const NOT_INSTALLED = {
  subject: 'schema mcd',
  reason: 'it is missing or out of date',
  remedy: 'run "mcdbridge install"',
};
const STANDBY = {
  subject: 'PostgreSQL',
  reason: 'postgres.url leads to a standby, which may lag behind the invalidations',
  remedy: 'point postgres.url at the primary',
};

export async function readAudit(db: Queryable, knownSeals: string | null): Promise<AuditAnswer> {
  return (await queryRow<{ answer: AuditAnswer }>(db, 'select mcd.audit($1) as answer', [knownSeals])).answer;
}

export class PostgresAuditor {
  readonly #db: Queryable;
  #seals = { version: '', records: [] as SealRecord[] };
  /** Undefined until PostgreSQL itself has been asked. */
  #latest: AuditRecords | undefined;
  /** What to add to our clock to get the database's. It errs on the late side, so a verdict is never older than it seems. */
  #clockOffset = 0;
  #missesSeals = false;

  constructor(db: Queryable) {
    this.#db = db;
  }

  /** SQL that is true where a query runs on what was audited. A partition may come and go between two audits. */
  get asAudited(): string {
    const { instance, partitions } = this.#latest ?? {};
    return [
      // A standby may not have the commit yet whose invalidation has been delivered.
      'not pg_catalog.pg_is_in_recovery()',
      ...(instance
        ? [
            `(pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()) * 1000)::int8 = ${instance}`,
          ]
        : []),
      ...(partitions?.parents
        ? [
            `(select pg_catalog.sum(inhrelid::int8) from pg_catalog.pg_inherits where inhparent = any ('{${partitions.parents}}')) = ${partitions.sum}`,
          ]
        : []),
    ].join(' and ');
  }

  /** Undefined if PostgreSQL is out of reach. */
  async ask(reader: Reader): Promise<Audit | undefined> {
    const asking = this.#ask(reader).catch((error) => (isOutage(error) ? undefined : Promise.reject(error)));
    const audit = await within(AUDIT_TIMEOUT_MS, asking, ignore);
    if (!audit && this.#missesSeals)
      throw new Error('watches or lookups have been installed, and it cannot be asked which');
    return audit;
  }

  /** Undefined if the verdict is too old, or does not follow on from what PostgreSQL has told us. */
  followVerdict(text: string, reader: Reader): Audit | undefined {
    const verdict: AuditRecords = JSON.parse(text);
    const latest = this.#latest;
    const now = performance.now() + this.#clockOffset;
    if (!latest || verdict.instance !== latest.instance || verdict.at > now) return undefined;
    const records = verdict.at > latest.at ? verdict : latest;
    this.#missesSeals = records.sealsVersion !== this.#seals.version;
    if (this.#missesSeals || now - records.at > VERDICT_LIFE_MS) return undefined;
    this.#latest = records;
    return { ...this.#judge(records, reader), ageMs: now - records.at };
  }

  /** For a query that did not run on what was audited: the URL may lead to another server by now. */
  askNextTime(): void {
    this.#clockOffset = Number.POSITIVE_INFINITY;
  }

  async #ask(reader: Reader): Promise<Audit> {
    // Connect first. That time would add to the clock's offset, and make every verdict seem older.
    await this.#db.query('select');
    const [askedAt, known] = [performance.now(), this.#seals];
    const answer = await readAudit(this.#db, known.version).catch(ignoring('undefined'));
    this.#missesSeals = false;
    if (!answer || 'standby' in answer) return this.#doubtEverything(answer ? STANDBY : NOT_INSTALLED);
    this.#seals = answer.seals ? { version: answer.sealsVersion, records: answer.seals } : known;
    this.#latest = answer;
    this.#clockOffset = answer.at - askedAt;
    return this.#judge(answer, reader);
  }

  #doubtEverything(doubt: Doubt): Audit {
    this.#latest = undefined;
    return { doubts: [doubt], servers: {}, patterns: [] };
  }

  #judge(records: AuditRecords, reader: Reader): Audit {
    const seals = this.#seals.records;
    const { doubts, patterns, epoch, ...rest } = auditServers(records, reader.rules);
    return {
      ...rest,
      doubts: [...doubtsAboutSeals(seals, records.causes, reader), ...doubts],
      plans: plansFor(seals, reader, epoch),
      patterns: [
        ...patterns,
        ...seals.flatMap((seal) => (isTableSubject(seal.subject) ? seal.patterns : [])),
      ],
    };
  }
}
