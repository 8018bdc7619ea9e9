// Runs a lookup's query, and decides how long its answer may be cached.
import { toExpiry } from '../client/commands/expiry.js';
import { messageOf } from '../common/errors.js';
import type { Lookup } from '../config/schema.js';
import type { Auditor } from '../trust/audit.js';
import type { PendingWork } from './strict.js';

/** memcached ends an item up to a second early, never late, if its clock ticks on time. This is for when it does not. */
const CLOCK_SLACK_SECONDS = 0.1;

export const LOOKUP_DEADLINE = { asked: 'PostgreSQL', setting: 'postgres.lookupTimeoutMs' };

export interface QueryResult {
  /** Undefined for no row. */
  value: string | undefined;
  /** False if nothing would clear it, as when a trigger would format the key otherwise (`007` for the number 7). */
  cacheable: boolean;
  /** Seconds until the row's `mcd_expires_at`; Infinity if that is NULL. Undefined with no such row or column. */
  expiresIn?: number;
}

/** What one database session has queued, and the request that has to come after it. */
export interface OwnWork {
  lastId: string;
  keys: Buffer[];
  /** Those whose parked work is worth waiting for. */
  servers: string[];
  timeoutMs: number;
}

/** What the database knows of the work on its way to memcached. Each rejects if it does not answer. */
export interface Deliveries {
  pendingWork(): Promise<PendingWork>;
  /** True once all that was committed before the call has been delivered, and false after `timeoutMs`. */
  settled(timeoutMs: number): Promise<boolean>;
  /** Resolves once the work on the keys is delivered, and tells whether all the rest is too. */
  awaitOwnWork(work: OwnWork): Promise<'all' | 'keys' | 'timeout'>;
}

/** Where lookups get their rows. */
export interface LookupSource extends Auditor {
  /** The deadline of a query. */
  readonly timeoutMs: number;
  /** Tells which invalidations are still on their way. Without it, a strict read always runs its query. */
  readonly deliveries?: Deliveries;
  /**
   * Runs a lookup's query, and settles within `timeoutMs`. `stopsEarly` promises that no scan goes far before its
   * LIMIT ends it.
   */
  query(sql: string, parameters: string[], stopsEarly?: boolean): Promise<QueryResult>;
}

/** A lookup's query failed or timed out. */
export class LookupError extends Error {
  override name = 'LookupError';
}

export interface LoadedValue {
  value: Buffer | undefined;
  /** In memcached's terms. Undefined if it must not be cached. */
  expiry: number | undefined;
}

export class Loader {
  readonly #ttl: number;
  readonly #absentTtl: number;

  constructor(
    readonly source: LookupSource,
    readonly lookup: Lookup,
    defaultTtl: number,
  ) {
    this.#ttl = lookup.ttl ?? defaultTtl;
    this.#absentTtl = lookup.absentTtl ?? this.#ttl;
  }

  /** In seconds, or Infinity. */
  get longestTtl(): number {
    return this.#ttl && this.#absentTtl ? Math.max(this.#ttl, this.#absentTtl) : Number.POSITIVE_INFINITY;
  }

  /** The answer of a query that `readsClock` can change with no write, so it is cached only if something ends it. */
  async load(parameters: string[], readsClock = false): Promise<LoadedValue> {
    const askedAt = performance.now();
    const { value, cacheable, expiresIn } = await this.ask(this.lookup.query, parameters);
    const ttl = (value === undefined ? this.#absentTtl : this.#ttl) || Number.POSITIVE_INFINITY;
    const elapsed = (performance.now() - askedAt) / 1000;
    const seconds = Math.min(
      ttl,
      Math.floor((expiresIn ?? Number.POSITIVE_INFINITY) - elapsed - CLOCK_SLACK_SECONDS),
    );
    const unbounded = readsClock && expiresIn === undefined && seconds === Number.POSITIVE_INFINITY;
    return {
      value: value === undefined ? undefined : Buffer.from(value),
      expiry: cacheable && seconds > 0 && !unbounded ? toExpiry(seconds) : undefined,
    };
  }

  /** "No row", where it is known with no query. */
  absent(): LoadedValue {
    return { value: undefined, expiry: toExpiry(this.#absentTtl) };
  }

  ask(sql: string, parameters: string[], stopsEarly?: boolean): Promise<QueryResult> {
    return this.source.query(sql, parameters, stopsEarly).catch((cause) => {
      throw new LookupError(`lookup ${this.lookup.key}: ${messageOf(cause)}`, { cause });
    });
  }
}
