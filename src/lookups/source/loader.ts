// Runs a lookup's query, and decides how long its answer may be cached.
import { toExpiry } from '../../client/commands/expiry.js';
import { messageOf } from '../../common/errors.js';
import type { Lookup } from '../../config/schema.js';
import type { LookupSource, QueryResult } from './source.js';

/** memcached ends an item up to a second early, never late, if its clock ticks on time. This is for when it does not. */
const CLOCK_SLACK_SECONDS = 0.1;

/** How the reads of one lookup have gone. A cached "no row" is a hit. */
export interface ReadCounts {
  hits: number;
  misses: number;
  passedOver: number;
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
