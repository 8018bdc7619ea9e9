import { randomBytes } from 'node:crypto';
import pg from 'pg';
import { within } from '../../src/common/deadline.js';
import { ignore } from '../../src/common/errors.js';
import type { PostgresConfig } from '../../src/config/schema.js';
import type { Deliveries, LookupSource, QueryResult } from '../../src/lookups/load.js';
import type { Audit, Reader } from '../../src/trust/audit.js';
import { audit } from './audit.js';
import { isOutage, type Queryable, sqlState } from './connect.js';
import { PostgresDeliveries } from './deliveries.js';
import { PLAIN_TYPES, SET_CANONICAL_STYLE } from './key-style.js';
import { openPool, type Pool } from './pool.js';
import { recordRefusedFlush } from './refused-flush.js';
import { asSubquery, EXPIRES_AT } from './subquery.js';

const DELIVERIES_CONNECTIONS = 4;
const MAX_WAITING = 5000;
const AUDIT_TIMEOUT_MS = 1500;
/** memcached's default item size. */
const MAX_VALUE_BYTES = 1024 * 1024;

/** A column's type may change at any time, and the parameters' types with it. */
const PLAN_LIFE_MS = 2000;

/** A lookup's query, made ready to run. */
interface Plan {
  select: string;
  parameters: number;
  /** Gives each parameter as a trigger would format it. Undefined if they are all text. */
  normalize: string | undefined;
  styled: boolean;
  madeAt: number;
}

/** Runs lookups' queries: read-only, on a bounded pool, with no session state, so a transaction pooler is fine. */
export class PostgresLookupSource implements LookupSource {
  readonly timeoutMs: number;
  readonly deliveries: Deliveries;
  closed = false;
  readonly #pool: Pool;
  /** One connection more, so that an audit never waits behind queries. */
  readonly #auditPool: Pool;
  /** For the questions of strict reads and of those who wait, which are quick, and must not queue behind misses. */
  readonly #deliveriesPool: Pool;
  readonly #bookkeeping: Queryable;
  #samePartitions = 'true';
  #plans = new Map<string, Plan>();
  #epochs = '';

  constructor({ url, lookupTimeoutMs, lookupConnections }: PostgresConfig) {
    this.timeoutMs = lookupTimeoutMs;
    this.#pool = openPool(url, 'lookups', lookupConnections, lookupTimeoutMs);
    this.#auditPool = openPool(url, 'audit', 1, AUDIT_TIMEOUT_MS);
    this.#deliveriesPool = openPool(url, 'deliveries', DELIVERIES_CONNECTIONS, lookupTimeoutMs);
    this.#bookkeeping = queryable(this.#auditPool);
    this.deliveries = new PostgresDeliveries(queryable(this.#deliveriesPool));
  }

  query(sql: string, parameters: string[]): Promise<QueryResult> {
    return within(
      this.timeoutMs,
      this.#inTransaction((db) => this.#run(db, sql, parameters)),
      () => {
        throw new Error(`no answer within ${this.timeoutMs} ms (postgres.lookupTimeoutMs)`);
      },
    );
  }

  /** Has PostgreSQL check a query without running it. The locks that this takes show which tables it reads. */
  check(sql: string): Promise<{ parameters: number; tables: string[] }> {
    return this.#inTransaction(async (db) => {
      const { parameters } = await prepare(db, sql);
      const { rows } = await db.query<{ name: string }>(
        `select distinct format('%s.%I', relnamespace::regnamespace, relname) as name
         from pg_locks join pg_class c on c.oid = relation
         where pid = pg_backend_pid() and relkind in ('r', 'p') and relnamespace <> 'pg_catalog'::regnamespace`,
      );
      return { parameters, tables: rows.map(({ name }) => name) };
    });
  }

  async audit(reader: Reader): Promise<Audit | undefined> {
    const asking = audit(this.#bookkeeping, reader).catch((error) =>
      isOutage(error) ? undefined : Promise.reject(error),
    );
    const result = await within(AUDIT_TIMEOUT_MS, asking, ignore);
    if (!result) return undefined;
    this.#samePartitions = result.samePartitions ?? 'true';
    // What is stored under a new epoch must not come from a plan that was made before the migration.
    const epochs = JSON.stringify(result.plans);
    if (epochs !== this.#epochs) [this.#epochs, this.#plans] = [epochs, new Map()];
    return result;
  }

  /** True once all that was committed before the call has been delivered, and false if that takes longer than `timeoutMs`. */
  settled(timeoutMs = 5000): Promise<boolean> {
    return this.deliveries.settled(timeoutMs);
  }

  recordRefusedFlush(server: string): Promise<boolean> {
    return recordRefusedFlush(this.#bookkeeping, server);
  }

  async close(): Promise<void> {
    this.closed = true;
    await within(
      2 * this.timeoutMs,
      Promise.all([this.#pool.end(), this.#auditPool.end(), this.#deliveriesPool.end()]),
      ignore,
    );
  }

  async #inTransaction<T>(work: (db: pg.PoolClient) => Promise<T>): Promise<T> {
    if (this.#pool.waitingCount >= MAX_WAITING) throw new Error(`${MAX_WAITING} lookups are waiting already`);
    const deadline = performance.now() + this.timeoutMs;
    const db = await this.#pool.connect();
    const rollBack = () =>
      void db.query('rollback').then(
        () => db.release(),
        (error) => db.release(error),
      );
    try {
      const leftMs = Math.max(1, Math.ceil(deadline - performance.now()));
      await db.query(`begin read only; set local statement_timeout = ${leftMs}`);
      const result = await work(db);
      rollBack();
      return result;
    } catch (error) {
      if (error instanceof pg.DatabaseError) rollBack();
      else db.release(true);
      throw error;
    }
  }

  async #run(db: pg.PoolClient, sql: string, given: string[]): Promise<QueryResult> {
    const plans = this.#plans;
    const kept = plans.get(sql);
    const plan = kept && performance.now() - kept.madeAt < PLAN_LIFE_MS ? kept : await prepare(db, sql);
    // It is kept only while it works, since an error may mean that the table has changed.
    const forget = (error: unknown) => {
      plans.delete(sql);
      throw error;
    };
    plans.set(sql, plan);
    const parameters = given.slice(0, plan.parameters);
    const normalized = await normalize(db, plan, parameters).catch(forget);
    if (!normalized) return { value: undefined, cacheable: false };
    const { rows } = await db
      .query<{
        value: string | null;
        size: number | null;
        expiresIn: number | null;
        trusted: boolean | null;
      }>(
        // A standby may not have the commit yet whose invalidation has been delivered.
        `select value, size, "expiresIn", not pg_catalog.pg_is_in_recovery() and ${this.#samePartitions} as trusted
         from (select) always left join (${plan.select}) found on true`,
        normalized,
      )
      .catch(forget);
    const { value, size, expiresIn, trusted } = rows[0] ?? {};
    if (size && size > MAX_VALUE_BYTES)
      throw new Error(`the value has ${size} bytes; the limit is ${MAX_VALUE_BYTES}`);
    return {
      value: value ?? undefined,
      expiresIn: expiresIn ?? undefined,
      cacheable: trusted === true && normalized.every((text, at) => text === parameters[at]),
    };
  }
}

function queryable(pool: Pool): Queryable {
  return { query: async (text, values) => (await pool.query(text, values)).rows };
}

/** Undefined if a parameter is no value of its type at all, like `abc` for an integer. */
async function normalize(db: pg.PoolClient, plan: Plan, parameters: string[]): Promise<string[] | undefined> {
  if (!plan.normalize) return parameters;
  if (plan.styled) await db.query(`savepoint styled; ${SET_CANONICAL_STYLE}`);
  try {
    const { rows } = await db.query<{ texts: string[] }>(plan.normalize, parameters);
    // The query itself runs in the database's own time zone and styles.
    if (plan.styled) await db.query('rollback to savepoint styled');
    return rows[0]?.texts;
  } catch (error) {
    if (sqlState(error).startsWith('22')) return undefined;
    throw error;
  }
}

async function prepare(db: pg.PoolClient, sql: string): Promise<Plan> {
  const rows = asSubquery(sql);
  const name = `mcd_${randomBytes(8).toString('hex')}`;
  await db.query(`prepare ${name} as select from ${rows}`);
  const { rows: types } = await db.query<{ type: string; plain: boolean }>(
    `select format_type(type, -1) as type, type = any (${PLAIN_TYPES}) as plain
     from pg_prepared_statements, unnest(parameter_types) with ordinality p (type, n) where name = $1 order by n`,
    [name],
  );
  await db.query(`deallocate ${name}`);
  const { fields } = await db.query(
    `select * from ${rows} limit 0`,
    types.map(() => null),
  );

  const allText = types.every(({ type }) => type === 'text' || type === 'character varying');
  return {
    select: `select case when octet_length(v) <= ${MAX_VALUE_BYTES} then v end as value, octet_length(v) as size, "expiresIn"
             from (${selectValue(
               rows,
               fields.map((field) => field.name),
             )} limit 1) first (v, "expiresIn")`,
    parameters: types.length,
    normalize: allText
      ? undefined
      : `select array[${types.map(({ type }, at) => `$${at + 1}::${type}::text`)}] as texts`,
    styled: types.some(({ plain }) => !plain),
    madeAt: performance.now(),
  };
}

/** The value's text, and the seconds that it has left. */
function selectValue(rows: string, names: string[]): string {
  const end = names.indexOf(EXPIRES_AT);
  if (end < 0 && names.length !== 1) return `select row_to_json(q.*)::text, null::float8 from ${rows}`;
  const columns = names.flatMap((name, at) =>
    at === end ? [] : [`q.c${at} as ${pg.escapeIdentifier(name)}`],
  );
  const value =
    columns.length === 1
      ? `q.c${end === 0 ? 1 : 0}::text`
      : `(select row_to_json(kept.*)::text from (select ${columns.join(', ')}) kept)`;
  const left = `coalesce(date_part('epoch', q.c${end}::timestamptz), 'Infinity') - date_part('epoch', clock_timestamp())`;
  return `select ${value}, ${end < 0 ? 'null::float8' : left} from ${rows} (${names.map((_, at) => `c${at}`).join(', ')})`;
}
