import { within } from '../../../src/common/deadline.js';
import { ignore } from '../../../src/common/errors.js';
import type { PostgresConfig } from '../../../src/config/schema.js';
import type {
  CheckingSource,
  Deliveries,
  LookupSource,
  QueryHints,
  QueryResult,
} from '../../../src/lookups/source/source.js';
import type { Audit, Reader } from '../../../src/trust/audit.js';
import { lagDoubts } from '../../../src/trust/lag.js';
import { Pool, queryable } from '../connection/pool.js';
import type { Queryable } from '../connection/session.js';
import { AUDIT_TIMEOUT_MS, PostgresAuditor } from '../trust/auditor.js';
import { recordRefusedFlush } from '../trust/distrust.js';
import { Admission } from './admission.js';
import { Connections } from './connections.js';
import { PostgresDeliveries } from './deliveries.js';
import { hasRow, readsClock } from './leeway.js';
import { Queries } from './queries.js';
import { describe } from './statement.js';

const DELIVERIES_CONNECTIONS = 4;
/** Longer than the pause between two audits, and so kept only while there is no verdict to go by. */
const AUDIT_IDLE_MS = 2000;

/**
 * Runs the queries of `Lookups` on PostgreSQL, and tells it whether the cache can be trusted. A transaction pooler is
 * fine.
 */
export class PostgresLookupSource implements LookupSource {
  /** The deadline of a query: `postgres.lookupTimeoutMs`. */
  readonly timeoutMs: number;
  readonly deliveries: Deliveries;
  /** Tells its role and `search_path` from others, without asking PostgreSQL. */
  readonly identity: string;
  /** True once `close` has been called. */
  closed = false;
  /** `postgres.spotChecks`. */
  readonly spotChecks: boolean | undefined;
  readonly #config: PostgresConfig;
  readonly #pool: Pool;
  /** One connection more, so that an audit never waits behind queries. */
  readonly #auditPool: Pool;
  /** For the questions of strict reads and of those who wait, which are quick, and must not queue behind misses. */
  readonly #deliveriesPool: Pool;
  readonly #bookkeeping: Queryable;
  readonly #queries: Queries;
  readonly #auditor: PostgresAuditor;

  constructor(config: PostgresConfig) {
    const { url, lookupTimeoutMs, lookupConnections } = config;
    this.#config = config;
    this.spotChecks = config.spotChecks;
    this.timeoutMs = lookupTimeoutMs;
    const { PGUSER, PGDATABASE, PGOPTIONS } = process.env;
    this.identity = JSON.stringify([
      url.replace(/:[^:@/]*@|password=[^&]*/g, ''),
      PGUSER,
      PGDATABASE,
      PGOPTIONS,
    ]);
    this.#pool = new Pool(url, 'lookups', lookupConnections, lookupTimeoutMs);
    this.#queries = new Queries(
      new Admission(new Connections(this.#pool, lookupConnections), lookupTimeoutMs),
      () => this.#auditor.askNextTime(),
    );
    this.#auditPool = new Pool(url, 'audit', 1, AUDIT_TIMEOUT_MS, AUDIT_IDLE_MS);
    this.#deliveriesPool = new Pool(url, 'deliveries', DELIVERIES_CONNECTIONS, lookupTimeoutMs);
    this.#bookkeeping = queryable(this.#auditPool);
    this.#auditor = new PostgresAuditor(this.#bookkeeping, url);
    this.deliveries = new PostgresDeliveries(queryable(this.#deliveriesPool), (id) =>
      this.#auditor.dependenciesOf(id),
    );
  }

  query(sql: string, parameters: string[], _stopsEarly?: boolean, hints?: QueryHints): Promise<QueryResult> {
    return this.#queries.run({ sql, ...hints }, parameters);
  }

  /** Has PostgreSQL check a query without running it. The locks that this takes show which tables it reads. */
  check(sql: string): Promise<{ parameters: number; tables: string[] }> {
    const { admission } = this.#queries;
    return admission.runTask(admission.newLane(), async (db) => {
      const { types } = await describe(db, { sql }, 'true');
      const { rows } = await db.query<{ name: string }>(
        `select distinct format('%s.%I', relnamespace::regnamespace, relname) as name
         from pg_locks join pg_class c on c.oid = relation
         where pid = pg_backend_pid() and relkind in ('r', 'p') and relnamespace <> 'pg_catalog'::regnamespace`,
      );
      return { parameters: types.length, tables: rows.map(({ name }) => name) };
    });
  }

  /** For spot checks and preloading. A new connection has no kept plan that could be wrong, and takes none from the misses. */
  async aside(
    work: (source: CheckingSource) => Promise<void>,
    lookupTimeoutMs = this.timeoutMs,
  ): Promise<void> {
    const other = new PostgresLookupSource({ ...this.#config, lookupConnections: 1, lookupTimeoutMs });
    const { admission } = other.#queries;
    await work({
      timeoutMs: other.timeoutMs,
      query: (...request) => {
        other.#queries.followAudit(this.#auditor.catalogState, this.#auditor.asAudited);
        return other.query(...request);
      },
      settled: other.settled.bind(other),
      readsClock: (sql) => admission.runTask(admission.newLane(), (db) => readsClock(db, sql)),
      async hasRow(sql, parameters, value) {
        const used = parameters.slice(0, (await other.check(sql)).parameters);
        return admission.runTask(admission.newLane(), (db) => hasRow(db, sql, used, value));
      },
    }).finally(() => other.close());
  }

  async audit(reader: Reader): Promise<Audit | undefined> {
    return this.#follow(await this.#auditor.ask(reader));
  }

  followVerdict(verdict: string, reader: Reader): Audit | undefined {
    return this.#follow(this.#auditor.followVerdict(verdict, reader));
  }

  #follow(audit: Audit | undefined): Audit | undefined {
    if (!audit) return undefined;
    const { catalogState, asAudited } = this.#auditor;
    this.#queries.followAudit(catalogState, asAudited);
    const { maxLagMs = Number.POSITIVE_INFINITY } = this.#config;
    return { ...audit, catalogState, doubts: [...audit.doubts, ...lagDoubts(audit.lags ?? [], maxLagMs)] };
  }

  /** True once all that was committed before the call has been delivered, and false if that takes longer than `timeoutMs`. */
  settled(timeoutMs = 5000): Promise<boolean> {
    return this.deliveries.settled(timeoutMs);
  }

  recordRefusedFlush(server: string): Promise<void> {
    return recordRefusedFlush(this.#bookkeeping, server);
  }

  /** Closes the connections. Queries in flight get twice `timeoutMs` to finish. */
  async close(): Promise<void> {
    if (this.closed) return;
    this.closed = true;
    await within(
      2 * this.timeoutMs,
      Promise.all([this.#pool.end(), this.#auditPool.end(), this.#deliveriesPool.end()]),
      ignore,
    );
  }
}
