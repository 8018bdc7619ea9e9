// Fills lookups from their tables, one after another, and stops rather than do harm.
import { setTimeout as sleep } from 'node:timers/promises';
import { isOutage, type Session, sessionUrl, withSession } from '../../adapters/postgres/connection/index.js';
import { requirePostgres } from '../../adapters/postgres/install/index.js';
import { LISTING_TIMEOUT_MS } from '../../adapters/postgres/reads/index.js';
import { ignore, isServerFault, messageOf } from '../../src/common/errors.js';
import type { Config, Lookup } from '../../src/config/schema.js';
import { DeckLookup } from '../../src/lookups/decks/deck-lookup.js';
import { DeckWalk } from '../../src/lookups/decks/deck-walk.js';
import type { LookupMatch, Lookups } from '../../src/lookups/reads/lookups.js';
import { LookupError } from '../../src/lookups/source/loader.js';
import { describeDoubt } from '../../src/trust/audit.js';
import { awaitSweeps } from '../../src/trust/await-sweeps.js';
import { describeFailure } from '../failures.js';
import { failuresOf } from '../health.js';
import { answeringClient } from '../open-services.js';
import { EvictionWatch } from './evictions.js';
import { fill, lookFor } from './fill.js';
import { type KeyList, withKeys } from './list-keys.js';

const AT_ONCE = 32;
/** The servers are asked about evictions after this many keys, or this long. */
const LOOK_EVERY = { keys: 200, ms: 1000 };
/** After a stall, no more than this much lost time is made up. */
const CATCH_UP_MS = 20;
const MAX_FAILURES_IN_A_ROW = 100;
/** For the sweep that follows a restart of memcached or of the daemon. */
const SWEEP_WAIT_MS = 10_000;
/** The first keys that were cached are looked for again at the end. A few may have been cleared by ordinary changes. */
const SPOT_CHECK = { keys: 100, mayBeGone: 0.1 };

export interface WarmOptions {
  /** Keys a second. */
  rate: number;
  /** The most keys to read of each lookup. */
  limit?: number;
  allowEvictions?: boolean;
  /** Ends the run once the reads under way are done, so that each lease is replaced or released. */
  signal: AbortSignal;
  onListing(lookup: string): void;
  onProgress(lookup: string, done: number, total: number): void;
}

export interface WarmedLookup {
  lookup: string;
  /** How many keys there were to read. Null if they were not listed. */
  keys: number | null;
  /** Found in the cache after their read, as a value or as "no row". Counted anew if many were dropped since. */
  cached: number;
  notStored: number;
  failed: number;
  /** Why it was not listed, was given up, or had its first failure. */
  problem?: string;
}

export interface WarmResult {
  lookups: WarmedLookup[];
  evictions: number;
  stopped?: { cause: 'interrupted' | 'evictions' | 'outage'; reason: string };
}

const inWords = (...errors: unknown[]) =>
  errors
    .flatMap(describeFailure)
    .map(({ message }) => message)
    .join('; ');

/** One run. */
export class Warmer {
  readonly #config: Config;
  readonly #lookups: Lookups;
  readonly #options: WarmOptions;
  readonly #evictions: EvictionWatch;
  readonly #firstCached = new Map<WarmedLookup, LookupMatch[]>();
  #stopped: WarmResult['stopped'];
  #nextReadAt = 0;
  #nextLook = { inKeys: 0, at: 0 };

  constructor(config: Config, lookups: Lookups, options: WarmOptions) {
    this.#config = config;
    this.#lookups = lookups;
    this.#options = options;
    // A proxy may hang up on `stats`, which must not cost the reads their connection.
    this.#evictions = new EvictionWatch(answeringClient(config.cache));
  }

  /** Rejects if PostgreSQL cannot be reached at the start. */
  async warm(wanted: Lookup[]): Promise<WarmResult> {
    const url = sessionUrl(requirePostgres(this.#config));
    const lookups = wanted.map(
      ({ key }): WarmedLookup => ({ lookup: key, keys: null, cached: 0, notStored: 0, failed: 0 }),
    );
    await withSession(url, 'warm', LISTING_TIMEOUT_MS + 5000, async (db) => {
      const { signal } = this.#options;
      const interrupt = () => {
        this.#stop('interrupted', 'interrupted');
        db.close();
      };
      if (signal.aborted) interrupt();
      signal.addEventListener('abort', interrupt);
      await this.#lookAtServers();
      await awaitSweeps(this.#lookups.trust, SWEEP_WAIT_MS, () => this.#stopped !== undefined);
      for (const [at, lookup] of wanted.entries())
        if (!this.#stopped) await this.#warmLookup(db, lookup, lookups[at] as WarmedLookup);
      await this.#lookAtServers();
      // A sweep shows only in the next audit.
      if (!this.#stopped) await this.#lookups.trust.check();
      for (const [result, first] of this.#firstCached)
        if (!this.#stopped) await this.#recountIfDropped(db, result, first);
    }).finally(() => this.#evictions.client.close());
    return { lookups, evictions: this.#evictions.evicted, stopped: this.#stopped };
  }

  async #warmLookup(db: Session, lookup: Lookup, result: WarmedLookup): Promise<void> {
    this.#options.onListing(lookup.key);
    try {
      const reader = this.#lookups.readerOf(lookup);
      if (reader instanceof DeckLookup) return await this.#warmDeck(reader, result);
      await withKeys(db, lookup, this.#config.watch, async (keys) => {
        let total = 0;
        for await (const _ of this.#ownKeys(lookup, keys)) total++;
        if (this.#stopped) return;
        result.keys = total;
        await this.#fillAll(this.#ownKeys(lookup, keys), result, total);
      });
    } catch (error) {
      if (isOutage(error)) this.#stop('outage', inWords(error));
      else result.problem = `its keys cannot be listed: ${messageOf(error)}`;
    }
  }

  /** Each page of a deck counts as a key. */
  async #warmDeck(reader: DeckLookup, result: WarmedLookup): Promise<void> {
    if (!reader.plan) throw new Error(this.#whyPassedOver());
    const { limit = Number.POSITIVE_INFINITY, onProgress } = this.#options;
    let taken = 0;
    const walk: DeckWalk = new DeckWalk(reader, reader.plan, async (pages) => {
      onProgress(result.lookup, walk.cached, walk.known);
      const allowed = Math.min(pages, limit - taken);
      for (let page = 0; page < allowed && !this.#stopped; page++) await this.#awaitTurn();
      taken += allowed;
      return this.#stopped ? 0 : allowed;
    });
    const failure = await walk.run().then(ignore, messageOf);
    const keys = Math.min(walk.known, limit);
    Object.assign(result, {
      keys,
      cached: walk.cached,
      notStored: walk.lacking,
      problem: failure ?? walk.problem,
    });
  }

  /** A retirement, a sweep or a short ttl drops values that were counted, also while later lookups are filled. */
  async #recountIfDropped(db: Session, result: WarmedLookup, first: LookupMatch[]): Promise<void> {
    const lookup = first[0]?.lookup;
    try {
      if (!lookup || (await this.#countCached(first)) >= first.length * (1 - SPOT_CHECK.mayBeGone)) return;
      const left = await withKeys(db, lookup, this.#config.watch, (keys) =>
        this.#countCached(this.#ownKeys(lookup, keys)),
      );
      const dropped = result.cached - left;
      if (dropped <= 0) return;
      result.cached -= dropped;
      result.notStored += dropped;
      result.problem ??= `${dropped} were dropped again during the run: the lookup was retired or swept, or they changed, expired or were evicted`;
    } catch (error) {
      this.#stop('outage', inWords(error));
    }
  }

  async #countCached(matches: AsyncIterable<LookupMatch> | LookupMatch[]): Promise<number> {
    let cached = 0;
    const batch: LookupMatch[] = [];
    const look = async () => {
      const outcomes = await Promise.all(batch.splice(0).map((match) => lookFor(this.#lookups, match)));
      cached += outcomes.filter((outcome) => outcome === 'cached').length;
    };
    for await (const match of matches) if (batch.push(match) === AT_ONCE) await look();
    await look();
    return cached;
  }

  /** Leaves out the keys that an earlier lookup owns. */
  async *#ownKeys(lookup: Lookup, keys: KeyList): AsyncGenerator<LookupMatch> {
    let left = this.#options.limit ?? Number.POSITIVE_INFINITY;
    for await (const batch of keys()) {
      for (const key of batch) {
        const match = this.#lookups.match(key);
        if (match?.lookup !== lookup) continue;
        yield match;
        if (--left === 0) return;
      }
    }
  }

  async #fillAll(matches: AsyncIterable<LookupMatch>, result: WarmedLookup, total: number): Promise<void> {
    const reading = new Set<Promise<void>>();
    let [failuresInARow, givenUp] = [0, false];
    const first: LookupMatch[] = [];
    this.#firstCached.set(result, first);
    const read = async (match: LookupMatch) => {
      try {
        const outcome = await fill(this.#lookups, match);
        failuresInARow = 0;
        result[outcome === 'cached' ? outcome : 'notStored']++;
        if (outcome === 'cached' && first.length < SPOT_CHECK.keys) first.push(match);
        if (outcome === 'passed over') {
          givenUp = true;
          result.problem = this.#whyPassedOver();
        }
      } catch (error) {
        result.failed++;
        result.problem ??= `${JSON.stringify(match.key)} failed: ${messageOf(error)}`;
        givenUp ||= ++failuresInARow >= MAX_FAILURES_IN_A_ROW;
        if (isServerFault(error)) this.#stop('outage', inWords(error));
        else if (error instanceof LookupError && isOutage(error.cause))
          this.#stop('outage', inWords(error.cause));
      }
      this.#options.onProgress(result.lookup, result.cached + result.notStored + result.failed, total);
    };
    let onRoom: () => void = ignore;
    try {
      for await (const match of matches) {
        if (reading.size >= AT_ONCE)
          await new Promise<void>((resolve) => {
            onRoom = resolve;
          });
        await this.#awaitTurn();
        if (this.#stopped || givenUp) break;
        const done = read(match).finally(() => {
          reading.delete(done);
          onRoom();
        });
        reading.add(done);
      }
    } finally {
      await Promise.all(reading);
    }
  }

  async #awaitTurn(): Promise<void> {
    if (--this.#nextLook.inKeys <= 0 || performance.now() >= this.#nextLook.at) await this.#lookAtServers();
    const now = performance.now();
    const readAt = Math.max(this.#nextReadAt, now - CATCH_UP_MS);
    this.#nextReadAt = readAt + 1000 / this.#options.rate;
    if (readAt > now) await sleep(readAt - now);
  }

  async #lookAtServers(): Promise<void> {
    const { allowEvictions } = this.#options;
    this.#nextLook = { inKeys: LOOK_EVERY.keys, at: performance.now() + LOOK_EVERY.ms };
    try {
      const { evicting, emptied } = await this.#evictions.look();
      if (emptied)
        this.#stop('outage', `memcached ${emptied} was restarted or flushed, and has lost what was cached`);
      if (evicting && !allowEvictions)
        this.#stop(
          'evictions',
          `memcached ${evicting} is evicting items; give it more memory, use --limit, or go on with --allow-evictions`,
        );
    } catch (error) {
      if (allowEvictions) return;
      const failures = await failuresOf(this.#lookups.client);
      this.#stop(
        'outage',
        failures.length > 0
          ? inWords(...failures)
          : `no stats from ${inWords(error)}; behind a proxy, use --allow-evictions`,
      );
    }
  }

  /** A lookup with `watch: auto` passes over a server that is down just as one that is in doubt. */
  #whyPassedOver(): string {
    const { doubts } = this.#lookups.trust.audit;
    if (doubts.length > 0) return `the cache is passed over: ${doubts.map(describeDoubt).join('. ')}`;
    this.#stop('outage', 'memcached does not answer');
    return 'the cache is passed over';
  }

  #stop(cause: NonNullable<WarmResult['stopped']>['cause'], reason: string): void {
    this.#stopped ??= { cause, reason };
  }
}
