import { fillKey, type KeyTemplate, parseKeyTemplate } from '../../common/key-template.js';
import type { Lookup } from '../../config/schema.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import { MAX_PREFIX_LENGTH, prefixesOf, valueName } from '../../formats/stored-names.js';
import type { Trust } from '../../trust/trust.js';
import type { HitSample } from '../source/hit-sample.js';
import type { Loader, LoadOptions, ReadCounts } from '../source/loader.js';
import { FAILED } from './gathered-reads.js';
import {
  endsTheWay,
  findLengths,
  loadLongest,
  loadPrefix,
  type PrefixQueries,
  walk,
} from './longest-prefix.js';
import {
  type Cached,
  type Entry,
  type LoadedEntry,
  type StoreParts,
  type Vacancy,
  ValueStore,
} from './value-store.js';

const PREFIX_COLUMN = /^(.+)\.("(?:[^"]|"")+"|[^."]+)$/s;

/** Reads one lookup with `watch: auto`. */
export class AutoLookup {
  sample: HitSample | undefined;
  readonly #store: ValueStore;
  readonly #trust: Trust;
  readonly #loader: Loader;
  readonly #counts: ReadCounts;
  /** The longest prefix needed so far. Reading past it is seldom of use. */
  #deepest = 0;

  constructor(parts: StoreParts, pattern: KeyTemplate, loader: Loader, counts: ReadCounts) {
    this.#store = new ValueStore(parts, pattern, loader.longestTtl);
    this.#trust = parts.trust;
    this.#loader = loader;
    this.#counts = counts;
  }

  /** That of the installed version that it reads. Undefined if there is none. */
  get id(): string | undefined {
    return this.#plan()?.id;
  }

  /** Not async, since a second promise would add a tenth to the time of a hit. */
  get(key: string, parameters: string[]): Promise<Buffer | undefined> {
    if (!this.#trust.isOverdue) return this.#read(key, parameters);
    return this.#trust.catchUp().then(() => this.#read(key, parameters));
  }

  #read(key: string, parameters: string[], longest = this.#deepest): Promise<Buffer | undefined> {
    const plan = this.#plan();
    if (!plan) return this.passOver(parameters);
    // A lookup with no prefixes is a tree with one entry.
    const each = plan.prefixes ? waysDown(parameters, longest) : [parameters];
    return this.#store.read(plan, each, (entries) => {
      if (plan.prefixes) {
        const end = entries.findIndex(endsTheWay);
        if (end < 0 && longest < MAX_PREFIX_LENGTH) return this.#read(key, parameters, MAX_PREFIX_LENGTH);
        this.#deepest = Math.max(this.#deepest, end);
      }
      const found = walk(entries);
      return typeof found === 'number'
        ? this.#fill(key, parameters, plan, each, entries)
        : this.#answer(plan, key, found, 'hits');
    });
  }

  #answer(plan: ReaderPlan, key: string, { value }: Entry, outcome: 'hits' | 'misses'): Buffer | undefined {
    this.#counts[outcome]++;
    if (outcome === 'hits') this.sample?.add(key);
    this.#store.count(plan, key, outcome);
    return value;
  }

  async #fill(
    key: string,
    parameters: string[],
    plan: ReaderPlan,
    each: string[][],
    entries: Cached[],
  ): Promise<Buffer | undefined> {
    // The way ends at the longest prefix in the table or below it, so there is no need to fill the entries above.
    const isLost = !entries.some(endsTheWay) && !entries.includes(FAILED);
    const [start] =
      isLost && plan.prefixes ? await findLengths(plan.prefixes, each, this.#queries(plan)) : [];
    for (;;) {
      const next = walk(entries, start);
      if (typeof next !== 'number') return this.#answer(plan, key, next, 'misses');
      const miss = entries[next];
      if (miss === FAILED) return this.passOver(parameters);
      const wanted = each[next] as string[];
      entries[next] = await this.#store.fill(
        plan,
        wanted,
        () => this.#load({ ...plan, fillsCache: true }, wanted, next === start),
        this.#loader.inTime,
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
    const cached = await this.#store.read(plan, [parameters], ([entry]) => entry);
    return {
      cached: typeof cached === 'string' ? undefined : cached,
      load: () => this.#load(plan, parameters),
    };
  }

  #plan(): ReaderPlan | undefined {
    return this.#trust.audit.plans?.[this.#loader.lookup.key];
  }

  async #load(
    plan: ReaderPlan & LoadOptions,
    parameters: string[],
    isLikelyThere = false,
  ): Promise<LoadedEntry> {
    if (plan.prefixes) return loadPrefix(plan.prefixes, parameters, this.#queries(plan), isLikelyThere);
    return { ...(await this.#loader.load(parameters, plan)), hasLonger: false };
  }

  /** Answers from the database, and leaves the cache alone. */
  async passOver(parameters: string[]): Promise<Buffer | undefined> {
    const plan = this.#plan();
    this.#counts.passedOver++;
    if (plan?.prefixes) return loadLongest(plan.prefixes, waysDown(parameters), this.#queries(plan));
    const { longestPrefix } = this.#loader.lookup;
    if (!longestPrefix) return (await this.#loader.load(parameters, plan)).value;
    // Before `install` there is only the config to go by. An aggregate has a value even for a prefix that the table lacks.
    const [, table, column] = PREFIX_COLUMN.exec(longestPrefix) ?? [];
    for (const tried of waysDown(parameters).reverse()) {
      const { value } = await this.#loader.load(tried);
      const finding = () => this.#loader.ask(`select 1 from ${table} where ${column} = $1`, tried.slice(-1));
      if (value && (await finding()).value) return value;
    }
    return undefined;
  }

  #queries(options: LoadOptions): PrefixQueries {
    const loader = this.#loader;
    return {
      ask: (sql, parameters, stopsEarly) => loader.ask(sql, parameters, stopsEarly, options),
      load: (parameters) => loader.load(parameters, options),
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
export function valueNamesOf(id: string, { key, longestPrefix }: Lookup, parameters: string[]): string[] {
  const pattern = parseKeyTemplate(key);
  return (longestPrefix ? waysDown(parameters) : [parameters]).map((each) =>
    valueName(id, fillKey(pattern, each)),
  );
}
