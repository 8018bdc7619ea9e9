// A reader's audit: from the active invalidator's verdict while there is a recent one, and otherwise from PostgreSQL.
import { within } from '../../../src/common/deadline.js';
import { ignore } from '../../../src/common/errors.js';
import { performance } from '../../../src/common/timers.js';
import type { Audit, Reader } from '../../../src/trust/audit.js';
import { VERDICT_LIFE_MS } from '../../../src/trust/verdicts.js';
import { readContext } from '../analysis/context.js';
import { ignoring, isOutage } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import type { AuditAnswer, AuditRecords } from '../formats/audit-records.js';
import { KEPT_SECONDS } from '../formats/catalogue.js';
import { textArray } from '../formats/literals.js';
import type { TableDependency } from '../formats/rules.js';
import { describeObjects, MISSING_OBJECTS, type SchemaObject } from '../formats/schema-objects.js';
import { judgeInstalled, type Names } from './catalogue-doubts.js';
import { Installed } from './installed.js';
import { MeaningFinder, type Meanings } from './meanings.js';
import { auditServers } from './server-doubts.js';
import { findWatchedTables } from './watch-doubts.js';

export const AUDIT_TIMEOUT_MS = 1500;

const KEEP_EVERY_MS = (KEPT_SECONDS * 1000) / 4;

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

/** If part of schema `mcd` is missing, changes may be going unrecorded. It then gives that part instead. */
export async function readAudit(db: Queryable, knownSeals: string | null): Promise<AuditAnswer> {
  const { missing } = await queryRow<{ missing: SchemaObject[] }>(db, `select ${MISSING_OBJECTS} as missing`);
  if (missing.length > 0) return { missing };
  return (await queryRow<{ answer: AuditAnswer }>(db, 'select mcd.audit($1) as answer', [knownSeals])).answer;
}

function incomplete(missing: SchemaObject[]) {
  return { ...NOT_INSTALLED, reason: `${NOT_INSTALLED.reason}: it lacks ${describeObjects(missing)}` };
}

/** What one reader's lookups mean, as of one version of the catalogue and of the names in the database. */
interface Found extends Names {
  version: string;
  unchecked: string;
  finding: Promise<Meanings | undefined>;
  /** When it last said which entries it uses. Undefined until it has. */
  keptAt?: number;
}

const versionOf = ({ sealsVersion, namesVersion }: AuditRecords) => `${sealsVersion} ${namesVersion}`;

export class PostgresAuditor {
  readonly #db: Queryable;
  readonly #finder: MeaningFinder;
  #installed = new Installed('', { seals: [], catalogue: [] });
  /** By each reader's lookups. */
  readonly #meanings = new WeakMap<object, Found>();
  /** That of our sessions, once a reader has needed it. */
  #path: string[] | undefined;
  /** Undefined until PostgreSQL itself has been asked. */
  #latest: AuditRecords | undefined;
  /** What to add to our clock to get the database's. It errs on the late side, so a verdict is never older than it seems. */
  #clockOffset = 0;
  #missesSeals = false;

  constructor(db: Queryable, url: string) {
    this.#db = db;
    this.#finder = new MeaningFinder(url);
  }

  /** Changes whenever a query may have come to mean something else. PostgreSQL does not parse a kept statement again for a new name. */
  get catalogState(): string {
    const latest = this.#latest;
    return latest ? JSON.stringify([versionOf(latest), latest.causes, latest.unchecked]) : '';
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
      ...(this.#path ? [`pg_catalog.current_schemas(false)::text[] = ${textArray(this.#path)}`] : []),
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
    const found = this.#meanings.get(reader.lookups);
    this.#missesSeals = records.sealsVersion !== this.#installed.version;
    if (
      now - records.at > VERDICT_LIFE_MS ||
      found?.version !== versionOf(records) ||
      found.keptAt === undefined
    )
      return undefined;
    if (this.#missesSeals) return undefined;
    // What the active invalidator cannot check, each reader checks for itself.
    const hasUnchecked = !records.checking && Object.keys(records.unchecked).length > 0;
    if (
      (hasUnchecked && found.unchecked !== JSON.stringify(records.unchecked)) ||
      found.meanings?.complete === false
    )
      return undefined;
    const { used, ...audit } = judge(this.#installed, records, reader, found);
    if (isTimeToKeep(found, used, records)) return undefined;
    this.#latest = records;
    return { ...audit, ageMs: now - records.at };
  }

  /** For a query that did not run on what was audited: the URL may lead to another server, or another `search_path`, by now. */
  askNextTime(): void {
    this.#clockOffset = Number.POSITIVE_INFINITY;
    this.#path = undefined;
  }

  /** How changes reach a version of a lookup that an audit has given a plan for. */
  dependenciesOf(id: string): TableDependency[] | undefined {
    return this.#installed.lookup(id)?.auto?.dependencies;
  }

  async #ask(reader: Reader): Promise<Audit> {
    // Connect first. That time would add to the clock's offset, and make every verdict seem older.
    await this.#db.query('select');
    const [askedAt, known] = [performance.now(), this.#installed];
    const answer = await readAudit(this.#db, known.version).catch(ignoring('undefined'));
    if (!answer || 'standby' in answer || 'missing' in answer) {
      [this.#latest, this.#missesSeals] = [undefined, false];
      const doubt = !answer ? NOT_INSTALLED : 'missing' in answer ? incomplete(answer.missing) : STANDBY;
      return { doubts: [doubt], servers: {}, patterns: [] };
    }
    const installed = answer.seals ? new Installed(answer.sealsVersion, answer) : known;
    this.#installed = installed;
    this.#latest = answer;
    this.#clockOffset = answer.at - askedAt;
    // Until the meanings are found, the reader's last audit is known to be out of date.
    this.#missesSeals = this.#meanings.get(reader.lookups)?.version !== versionOf(answer);
    const found = this.#findMeanings(reader, installed, answer);
    found.meanings = await found.finding;
    found.watchedTables = await findWatchedTables(this.#db, installed, answer, reader);
    this.#missesSeals = false;
    const { used, ...audit } = judge(installed, answer, reader, found);
    if (isTimeToKeep(found, used, answer)) {
      // The role may be read-only by default.
      if (used.length > 0)
        await this.#db.query(`begin read write; select mcd.keep(${textArray(used)}); commit`);
      found.keptAt = performance.now();
    }
    return audit;
  }

  /** It goes on if an audit gives up waiting, and the next one joins it. */
  #findMeanings({ lookups }: Reader, installed: Installed, records: AuditRecords): Found {
    const known = this.#meanings.get(lookups);
    const [version, unchecked] = [versionOf(records), JSON.stringify(records.unchecked)];
    const isStillGood = !known?.meanings || (known.meanings.complete && this.#path);
    if (known?.version === version && known.unchecked === unchecked && isStillGood) return known;
    const find = async () => {
      if (lookups.length === 0) return undefined;
      const context = await readContext(this.#db);
      this.#path = context.path;
      return this.#finder.find(lookups, installed, context, records);
    };
    const found = { version, unchecked, finding: find() };
    found.finding.catch(() => this.#meanings.delete(lookups));
    this.#meanings.set(lookups, found);
    return found;
  }
}

function isTimeToKeep({ keptAt }: Found, used: string[], { unlisted }: AuditRecords): boolean {
  return (
    keptAt === undefined ||
    (performance.now() - keptAt > KEEP_EVERY_MS && used.some((id) => unlisted.includes(id)))
  );
}

function judge(installed: Installed, records: AuditRecords, reader: Reader, names: Names) {
  const { doubts, patterns, epoch, ...rest } = auditServers(records, reader.rules);
  const judgement = judgeInstalled(installed, records, reader, names, epoch);
  const watched = installed.tableSeals.flatMap((seal) => seal.patterns);
  return {
    ...rest,
    ...judgement,
    doubts: [...judgement.doubts, ...doubts],
    patterns: [...patterns, ...watched],
    watched,
  };
}
