// Runs a lookup's query, and decides how long its answer may be cached.
import { toExpiry } from '../../client/commands/expiry.js';
import { answerWithin } from '../../common/deadline.js';
import { messageOf } from '../../common/errors.js';
import { fillKey, parseKeyTemplate } from '../../common/key-template.js';
import type { Lookup } from '../../config/schema.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import {
  type DeckHint,
  LOOKUP_DEADLINE,
  type LookupSource,
  type QueryHints,
  type QueryResult,
} from './source.js';

/** memcached ends an item up to a second early, never late, if its clock ticks on time. This is for when it does not. */
const CLOCK_SLACK_SECONDS = 0.1;

/** How the reads of one lookup have gone. A cached "no row" is a hit. */
export interface ReadCounts {
  hits: number;
  misses: number;
  passedOver: number;
  /** Of the last two, those that were refused because PostgreSQL could not have answered in time. */
  shed: number;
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

export interface LoaderEvents {
  onAnswer(): void;
  onFailure(cause: unknown): void;
  onSpelling(given: string[], spelled: string[]): void;
}

/** How a lookup's queries are run: as its plan says, and whether under a lease. */
export type LoadOptions = Partial<Pick<ReaderPlan, 'readsClock' | 'foldsCalls' | 'prefixes'>> &
  Pick<QueryHints, 'fillsCache'>;

export class Loader {
  readonly #ttl: number;
  readonly #absentTtl: number;

  constructor(
    readonly source: LookupSource,
    readonly lookup: Lookup,
    readonly defaultTtl: number,
    readonly events?: LoaderEvents,
  ) {
    this.#ttl = lookup.ttl ?? defaultTtl;
    this.#absentTtl = lookup.absentTtl ?? this.#ttl;
  }

  /** In seconds, or Infinity. */
  get longestTtl(): number {
    return this.#ttl && this.#absentTtl ? Math.max(this.#ttl, this.#absentTtl) : Number.POSITIVE_INFINITY;
  }

  /** How long "no row" is cached, or Infinity. */
  get absentSeconds(): number {
    return this.#absentTtl || Number.POSITIVE_INFINITY;
  }

  async load(parameters: string[], options: LoadOptions = {}): Promise<LoadedValue> {
    const askedAt = performance.now();
    const { value, cacheable, expiresIn, spelling } = await this.ask(parameters, options);
    if (spelling) this.events?.onSpelling(parameters, spelling);
    const elapsed = (performance.now() - askedAt) / 1000;
    const seconds = this.lifeOf(value !== undefined, expiresIn, elapsed, options) ?? 0;
    return {
      value: value === undefined ? undefined : Buffer.from(value),
      expiry: cacheable && seconds > 0 ? toExpiry(seconds) : undefined,
    };
  }

  /** In seconds, or Infinity. Undefined if the answer can change with no write, and nothing would end it. */
  lifeOf(hasValue: boolean, expiresIn: number | undefined, elapsed: number, { readsClock }: LoadOptions) {
    const ttl = hasValue ? this.#ttl || Number.POSITIVE_INFINITY : this.absentSeconds;
    if (expiresIn !== undefined) return Math.min(ttl, Math.floor(expiresIn - elapsed - CLOCK_SLACK_SECONDS));
    return readsClock && ttl === Number.POSITIVE_INFINITY ? undefined : ttl;
  }

  ask(
    parameters: string[],
    { fillsCache, foldsCalls, readsClock, prefixes }: LoadOptions = {},
    asks?: DeckHint['asks'],
  ): Promise<QueryResult> {
    const { query, watch, reads, longestPrefix = '', settings } = this.lookup;
    const hints = {
      fillsCache,
      watchesRows: watch === 'auto',
      // With no plan, any function that reads tables may be one that PostgreSQL folds.
      foldsCalls: foldsCalls ?? (readsClock === undefined && reads !== undefined),
      deck: asks && { asks, longestPrefix, plan: prefixes },
      settings: settings && this.#fill(settings, parameters),
    };
    return this.source.query(query, parameters, false, hints).then(this.#answered, this.#fail);
  }

  #fill(settings: Record<string, string>, parameters: string[]): [string, string][] {
    const { names } = parseKeyTemplate(this.lookup.key);
    return Object.entries(settings).map(([name, written]) => {
      const template = parseKeyTemplate(written);
      return [
        name,
        fillKey(
          template,
          template.names.map((each) => parameters[names.indexOf(each)] ?? ''),
        ),
      ];
    });
  }

  /** Gives a reader its error at the deadline, while a load with `fillsCache` goes on. */
  readonly inTime = <T>(filling: Promise<T>): Promise<T> =>
    answerWithin(this.source.timeoutMs, filling, LOOKUP_DEADLINE).catch((error) =>
      error instanceof LookupError ? Promise.reject(error) : this.#fail(error),
    );

  readonly #answered = (result: QueryResult): QueryResult => {
    this.events?.onAnswer();
    return result;
  };

  readonly #fail = (cause: unknown): never => {
    this.events?.onFailure(cause);
    throw new LookupError(`lookup ${this.lookup.key}: ${messageOf(cause)}`, { cause });
  };
}
