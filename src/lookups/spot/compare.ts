// Compares cached answers with their queries, and mends those that are wrong.
//
// If a commit explains a difference, its delivery removes the cached items. So an answer is stale only if the very
// items from before the query still count after all that was committed has been delivered.
import type { Client } from '../../client/client.js';
import { ABSENT_FLAGS, LEASE_FLAGS } from '../../client/protocol/markers.js';
import { routerOf } from '../../client/router.js';
import { ignore } from '../../common/errors.js';
import { performance, sleep } from '../../common/timers.js';
import type { Lookup } from '../../config/schema.js';
import { generationNames } from '../../formats/stored-names.js';
import type { Trust } from '../../trust/trust.js';
import { AutoLookup } from '../auto/auto-lookup.js';
import type { CheckingSource, LookupMatch, LookupSource } from '../source/source.js';
import { isReordered } from './order.js';

/** After this long, a round starts on no further key. That holds for each of its two passes. */
const PASS_MS = 1000;
/** For a program that deletes a key by itself, after its commit. */
const GRACE_MS = 500;
const DELIVERY_WAIT_MS = 2000;

/** `varies` is a difference that the query allows, as by the clock or by the order of its rows. */
export const OUTCOMES = ['agrees', 'varies', 'stale'] as const;
export type Outcome = (typeof OUTCOMES)[number];

/** What spot checks need of `Lookups`. */
export interface Checked {
  client: Client;
  source: LookupSource;
  trust: Trust;
  match(key: string): LookupMatch | undefined;
  itemsOf(match: LookupMatch): string[];
  readerOf(lookup: Lookup): AutoLookup | { id: undefined };
}

type Answer = Buffer | undefined;

interface CachedAnswer {
  value: Answer;
  /** Changes whenever one of the items behind it does. */
  version: string;
}

interface FreshAnswer {
  value: Answer;
  /** Those that gave it. For a longest prefix, they are not the key's. */
  parameters: string[];
}

const isSame = (a: Answer, b: Answer) => (a && b ? a.equals(b) : a === b);

export class Comparison {
  constructor(
    readonly lookups: Checked,
    readonly source: CheckingSource,
    /** Answers from the given source, and leaves the cache and the counts alone. */
    readonly query: (lookup: Lookup, parameters: string[], source: LookupSource) => Promise<Answer>,
  ) {}

  /** A key that is not cached, or about which there is no telling, has no outcome. */
  async run(matches: LookupMatch[], report: (match: LookupMatch, outcome: Outcome) => void): Promise<void> {
    const suspects: [LookupMatch, CachedAnswer, FreshAnswer][] = [];
    await this.#pass(matches, async (match) => {
      const cached = await this.#readCached(match);
      const fresh = cached && (await this.#readFresh(match));
      if (!cached || !fresh) return;
      if (isSame(cached.value, fresh.value)) report(match, 'agrees');
      else suspects.push([match, cached, fresh]);
    });
    if (suspects.length === 0) return;

    await sleep(GRACE_MS);
    if (!(await this.source.settled(DELIVERY_WAIT_MS))) return;
    // A migration or a failover is the audit's to deal with. The first check may have begun before the queries.
    await this.lookups.trust.check();
    await this.lookups.trust.check();
    await this.#pass(suspects, async ([match, cached, fresh]) => {
      const now = await this.#readCached(match);
      if (now?.version !== cached.version) return;
      const outcome = (await this.#mayVary(match, cached, fresh)) ? 'varies' : 'stale';
      report(match, outcome);
      const { id } = this.lookups.readerOf(match.lookup);
      await this.lookups.client.deleteMany(
        outcome === 'stale' && id ? generationNames(id) : this.lookups.itemsOf(match),
      );
    });
  }

  /** A query that fails is reported by the misses, and must not keep the other keys from their turn. */
  async #pass<T>(all: T[], work: (each: T) => Promise<void>): Promise<void> {
    let endAt = Number.POSITIVE_INFINITY;
    for (const each of all) {
      if (this.lookups.source.closed || performance.now() > endAt) return;
      await work(each).catch(ignore);
      endAt = Math.min(endAt, performance.now() + PASS_MS);
    }
  }

  /** Undefined unless a read would be a hit. */
  async #readCached(match: LookupMatch): Promise<CachedAnswer | undefined> {
    const { lookups } = this;
    const { key, lookup, parameters } = match;
    const reader = lookups.readerOf(lookup);
    if (!lookups.trust.isCurrent) return undefined;
    if (!(reader instanceof AutoLookup)) {
      const item = (await lookups.trust.admits(key)) ? await this.#readItem(key) : undefined;
      if (!item || item.flags === LEASE_FLAGS) return undefined;
      return { value: item.flags === ABSENT_FLAGS ? undefined : item.value, version: String(item.cas) };
    }
    const readVersion = async () => {
      const items = await Promise.all(lookups.itemsOf(match).map((name) => this.#readItem(name)));
      return items.map((item) => item?.cas).join();
    };
    const version = await readVersion();
    const found = await reader.peek(parameters);
    if (typeof found === 'string' || version !== (await readVersion())) return undefined;
    return { value: found.value, version };
  }

  #readItem(name: string) {
    const { key, connection } = routerOf(this.lookups.client).route(name);
    return connection.send({ verb: 'read', key, uncounted: true });
  }

  /** Undefined if the answer is not one to cache, as when it comes from another server than was audited. */
  async #readFresh({ lookup, parameters }: LookupMatch): Promise<FreshAnswer | undefined> {
    let [isCacheable, used] = [true, parameters];
    const value = await this.query(lookup, parameters, {
      timeoutMs: this.source.timeoutMs,
      query: async (...request) => {
        const result = await this.source.query(...request);
        isCacheable &&= result.cacheable;
        if (result.matched !== undefined) used = parameters.with(-1, result.matched);
        return result;
      },
    });
    return isCacheable ? { value, parameters: used } : undefined;
  }

  /** Whether the query could have given both answers with no write at all. */
  async #mayVary(match: LookupMatch, cached: CachedAnswer, fresh: FreshAnswer): Promise<boolean> {
    const { key, query, watch } = match.lookup;
    const { source } = this;
    if (watch ? this.lookups.trust.audit.plans?.[key]?.readsClock : await source.readsClock(query))
      return true;
    const [first, second] = [await this.#readFresh(match), await this.#readFresh(match)];
    if (!isSame(first?.value, second?.value)) return true;
    if (!cached.value || !fresh.value) return false;
    if (isReordered(query, cached.value.toString(), fresh.value.toString())) return true;
    return !match.lookup.settings && source.hasRow(query, fresh.parameters, cached.value.toString());
  }
}
