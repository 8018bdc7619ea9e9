import { within } from '../../../src/common/deadline.js';
import { ignore } from '../../../src/common/errors.js';
import type { PostgresConfig } from '../../../src/config/schema.js';
import type { Deliveries, LookupSource, QueryResult } from '../../../src/lookups/source/source.js';
import type { Audit, Reader } from '../../../src/trust/audit.js';
import { isOutage } from '../connection/faults.js';
import { Pool, queryable } from '../connection/pool.js';
import type { Queryable } from '../connection/session.js';
import { audit } from '../trust/audit.js';
import { recordRefusedFlush } from '../trust/distrust.js';
import { PostgresDeliveries } from './deliveries.js';
import { Queries } from './queries.js';
import { describe } from './statement.js';

const DELIVERIES_CONNECTIONS = 4;
const AUDIT_TIMEOUT_MS = 1500;

/**
 * Runs the queries of `Lookups` on PostgreSQL, and tells it whether the cache can be trusted. A transaction pooler is
 * fine.
 */
export class PostgresLookupSource implements LookupSource {
  /** The deadline of a query: `postgres.lookupTimeoutMs`. */
  readonly timeoutMs: number;
  readonly deliveries: Deliveries;
  /** True once `close` has been called. */
  closed = false;
  readonly #pool: Pool;
  /** One connection more, so that an audit never waits behind queries. */
  readonly #auditPool: Pool;
  /** For the questions of strict reads and of those who wait, which are quick, and must not queue behind misses. */
  readonly #deliveriesPool: Pool;
  readonly #bookkeeping: Queryable;
  readonly #queries: Queries;

  constructor({ url, lookupTimeoutMs, lookupConnections }: PostgresConfig) {
    this.timeoutMs = lookupTimeoutMs;
    this.#pool = new Pool(url, 'lookups', lookupConnections, lookupTimeoutMs);
    this.#queries = new Queries(this.#pool, lookupConnections, lookupTimeoutMs);
    this.#auditPool = new Pool(url, 'audit', 1, AUDIT_TIMEOUT_MS);
    this.#deliveriesPool = new Pool(url, 'deliveries', DELIVERIES_CONNECTIONS, lookupTimeoutMs);
    this.#bookkeeping = queryable(this.#auditPool);
    this.deliveries = new PostgresDeliveries(queryable(this.#deliveriesPool));
  }

  query(sql: string, parameters: string[], stopsEarly = false): Promise<QueryResult> {
    return this.#queries.run({ sql, stopsEarly }, parameters);
  }

  /** Has PostgreSQL check a query without running it. The locks that this takes show which tables it reads. */
  check(sql: string): Promise<{ parameters: number; tables: string[] }> {
    return this.#queries.inTransaction(async (db) => {
      const { types } = await describe(db, { sql, stopsEarly: false }, 'true');
      const { rows } = await db.query<{ name: string }>(
        `select distinct format('%s.%I', relnamespace::regnamespace, relname) as name
         from pg_locks join pg_class c on c.oid = relation
         where pid = pg_backend_pid() and relkind in ('r', 'p') and relnamespace <> 'pg_catalog'::regnamespace`,
      );
      return { parameters: types.length, tables: rows.map(({ name }) => name) };
    });
  }

  async audit(reader: Reader): Promise<Audit | undefined> {
    const asking = audit(this.#bookkeeping, reader).catch((error) =>
      isOutage(error) ? undefined : Promise.reject(error),
    );
    const result = await within(AUDIT_TIMEOUT_MS, asking, ignore);
    if (!result) return undefined;
    this.#queries.followAudit(JSON.stringify(result.plans), result.samePartitions);
    return result;
  }

  /** True once all that was committed before the call has been delivered, and false if that takes longer than `timeoutMs`. */
  settled(timeoutMs = 5000): Promise<boolean> {
    return this.deliveries.settled(timeoutMs);
  }

  recordRefusedFlush(server: string): Promise<boolean> {
    return recordRefusedFlush(this.#bookkeeping, server);
  }

  /** Closes the connections. Queries in flight get twice `timeoutMs` to finish. */
  async close(): Promise<void> {
    this.closed = true;
    await within(
      2 * this.timeoutMs,
      Promise.all([this.#pool.end(), this.#auditPool.end(), this.#deliveriesPool.end()]),
      ignore,
    );
  }
}
