import { fillKey, type KeyTemplate, parseKeyTemplate } from '../../common/key-template.js';
import type { Lookup } from '../../config/schema.js';
import type { Trust } from '../../trust/trust.js';
import type { Loader } from '../load.js';
import type { ReadCounts } from '../lookups.js';
import { FAILED } from './gathered-reads.js';
import {
  endsTheWay,
  loadLongest,
  loadPrefix,
  MAX_PREFIX_LENGTH,
  type PrefixQueries,
  walk,
} from './longest-prefix.js';
import type { ReaderPlan } from './plan.js';
import { lookupId, prefixesOf, valueName } from './stored-names.js';
import { type Cached, type LoadedEntry, type StoreParts, type Vacancy, ValueStore } from './value-store.js';

/** Reads one lookup with `watch: auto`. */
export class AutoLookup {
  readonly id: string;
  readonly #store: ValueStore;
  readonly #trust: Trust;
  readonly #loader: Loader;
  readonly #counts: ReadCounts;
  /** The longest prefix that has ended a way down so far. Reading past it is seldom of use. */
  #deepest = 0;

  constructor(parts: StoreParts, pattern: KeyTemplate, loader: Loader, counts: ReadCounts) {
    this.id = lookupId(loader.lookup.key);
    this.#store = new ValueStore(parts, this.id, pattern, loader.longestTtl);
    this.#trust = parts.trust;
    this.#loader = loader;
    this.#counts = counts;
  }

  async get(key: string, parameters: string[]): Promise<Buffer | undefined> {
    if (this.#trust.isOverdue) await this.#trust.catchUp();
    const plan = this.#plan();
    if (!plan) return this.passOver(parameters);
    // A lookup with no prefixes is a tree with one entry.
    let each = plan.prefixes ? waysDown(parameters, this.#deepest) : [parameters];
    let entries = await this.#store.read(plan, each);
    if (plan.prefixes && !entries.some(endsTheWay)) {
      each = waysDown(parameters);
      entries = await this.#store.read(plan, each);
      this.#deepest = Math.max(this.#deepest, entries.findIndex(endsTheWay));
    }
    for (let outcome: 'hits' | 'misses' = 'hits'; ; outcome = 'misses') {
      const next = walk(entries);
      if (typeof next !== 'number') {
        this.#counts[outcome]++;
        this.#store.count(key, outcome);
        return next.value;
      }
      const miss = entries[next];
      if (miss === FAILED) return this.passOver(parameters);
      const wanted = each[next] as string[];
      entries[next] = await this.#store.fill(
        plan,
        wanted,
        () => this.#load(plan, wanted),
        typeof miss === 'string' ? miss : undefined,
      );
    }
  }

  /** What is cached for exactly these parameters, and a way to load the same afresh. For `verify`. */
  async inspect(
    parameters: string[],
  ): Promise<{ cached: Exclude<Cached, Vacancy>; load(): Promise<LoadedEntry> } | undefined> {
    await this.#trust.catchUp();
    const plan = this.#plan();
    if (!plan) return undefined;
    const [cached] = await this.#store.read(plan, [parameters]);
    return {
      cached: typeof cached === 'string' ? undefined : cached,
      load: () => this.#load(plan, parameters),
    };
  }

  #plan(): ReaderPlan | undefined {
    return this.#trust.audit.plans?.[this.#loader.lookup.key] as ReaderPlan | undefined;
  }

  async #load(plan: ReaderPlan, parameters: string[]): Promise<LoadedEntry> {
    if (plan.prefixes) return loadPrefix(plan.prefixes, parameters, this.#queries(plan));
    return { ...(await this.#loader.load(parameters, plan.readsClock)), hasLonger: false };
  }

  /** Answers from the database, and leaves the cache alone. */
  async passOver(parameters: string[]): Promise<Buffer | undefined> {
    const plan = this.#plan();
    this.#counts.passedOver++;
    if (plan?.prefixes) return loadLongest(plan.prefixes, waysDown(parameters), this.#queries(plan));
    // Before `install`, all that there is to go by is the query.
    for (const tried of this.#loader.lookup.longestPrefix ? waysDown(parameters).reverse() : [parameters]) {
      const { value } = await this.#loader.load(tried);
      if (value) return value;
    }
    return undefined;
  }

  #queries({ readsClock }: ReaderPlan): PrefixQueries {
    const loader = this.#loader;
    return {
      ask: (sql, parameters) => loader.ask(sql, parameters),
      load: (parameters) => loader.load(parameters, readsClock),
      absent: loader.absent(),
    };
  }
}

/** The parameters with each prefix of the last in its place, shortest first. */
export function waysDown(parameters: string[], longest = MAX_PREFIX_LENGTH): string[][] {
  const others = parameters.slice(0, -1);
  const prefixes = prefixesOf(parameters.at(-1) ?? '', longest);
  return prefixes.map((prefix) => [...others, prefix]);
}

/** The items that may hold a key's value. */
export function valueNamesOf({ key, longestPrefix }: Lookup, parameters: string[]): string[] {
  const pattern = parseKeyTemplate(key);
  return (longestPrefix ? waysDown(parameters) : [parameters]).map((each) =>
    valueName(fillKey(pattern, each)),
  );
}
