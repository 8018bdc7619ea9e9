import { isUtf8 } from 'node:buffer';
import type { Client } from '../../client/client.js';
import { routerOf } from '../../client/router.js';
import { messageOf } from '../../common/errors.js';
import { fillKey, PatternList, parseKeyPattern } from '../../common/key-template.js';
import { type Logger, processWarnings } from '../../common/log.js';
import { type PoolConfig, poolLookups } from '../../config/pool.js';
import type { Lookup, Watch } from '../../config/schema.js';
import { lookupId, tagNames } from '../../formats/stored-names.js';
import { Trust } from '../../trust/trust.js';
import { AutoLookup, valueNamesOf } from '../auto/auto-lookup.js';
import { GatheredReads } from '../auto/gathered-reads.js';
import type { StoreParts } from '../auto/value-store.js';
import { DeckLookup } from '../decks/deck-lookup.js';
import { Preloader } from '../decks/preloader.js';
import { Loader, type LoaderEvents, LookupError, type ReadCounts } from '../source/loader.js';
import type { LookupMatch, LookupSource } from '../source/source.js';
import { isTraced, type ReadContext, traceRead } from '../source/tracing.js';
import { SpotChecks } from '../spot/spot-checks.js';
import { Failures } from './failures.js';
import { PlainLookup } from './plain-lookup.js';
import { meansTheSame, Spellings } from './spellings.js';
import { StrictReads } from './strict.js';

export type { LookupMatch };

export interface LookupsOptions {
  /** Told when the cache is passed over, and why. Left out, that is a process warning. */
  log?: Logger;
  /** With these, their keys are covered too, where no lookup owns them. */
  watch?: Watch[];
  /** Its tables are then audited too. */
  pool?: PoolConfig;
}

const noReads = (): ReadCounts => ({ hits: 0, misses: 0, passedOver: 0, shed: 0 });

/**
 * Reads keys whose values come from a query. The first lookup that fits a key owns it.
 *
 * @example
 * const lookups = new Lookups(client, new PostgresLookupSource(config.postgres!), config.lookups);
 * const match = lookups.match('did:100');
 * const value = match && (await lookups.get(match));
 */
export class Lookups {
  /** Whether the cache may be read, and if not, why. */
  readonly trust: Trust;
  /** The hits and misses of each lookup, by its key pattern. */
  readonly counts = new Map<string, ReadCounts>();
  /** Not part of the stable interface. */
  readonly spotChecks: SpotChecks;
  /** One for each lookup with `preload`, idle until it is started. Not part of the stable interface. */
  readonly preloaders: Preloader[];
  /** In the order of the config. */
  readonly all: Lookup[];
  readonly #patterns: PatternList;
  readonly #strictReads: StrictReads | undefined;
  /** Not part of the stable interface. */
  readonly parts: StoreParts;
  readonly #spellings = new Spellings();
  readonly #watched: Set<string>;
  /** Not part of the stable interface. */
  readonly failures: Failures;
  readonly #readers = new WeakMap<Lookup, PlainLookup | AutoLookup>();

  constructor(
    /** Where values are cached. */
    readonly client: Client,
    /** Where queries run. */
    readonly source: LookupSource,
    lookups: Lookup[],
    { log = processWarnings, watch, pool }: LookupsOptions = {},
  ) {
    const router = routerOf(client);
    this.trust = new Trust(router, source, { lookups: [...lookups, ...poolLookups(pool)], watch }, log);
    this.failures = new Failures(log);
    this.#watched = new Set(watch?.flatMap(({ keys }) => keys.map(lookupId)));
    this.all = [...lookups];
    this.#patterns = new PatternList(lookups.map(({ key }) => parseKeyPattern(key)));
    const { deliveries } = source;
    this.#strictReads = deliveries && new StrictReads((ids) => deliveries.pendingWork(ids), source.timeoutMs);
    const onLost = (error: Error) => client.emit('lost', error);
    this.parts = { router, trust: this.trust, reads: new GatheredReads(), waitMs: source.timeoutMs, onLost };
    this.spotChecks = new SpotChecks(
      this,
      this.all,
      (lookup, parameters, other) => this.#newReader(lookup, other, noReads()).passOver(parameters),
      log,
    );
    for (const lookup of lookups) this.readerOf(lookup).sample = this.spotChecks.newSample();
    this.preloaders = lookups
      .map((lookup) => lookup.preload && this.readerOf(lookup))
      .flatMap((reader) => (reader instanceof DeckLookup ? new Preloader(reader, router, log) : []));
  }

  /** The lookup that owns a key, with the key's parameters. Undefined if none does. */
  match(given: string | Buffer): LookupMatch | undefined {
    // No row holds such text, so no query could find one.
    if (typeof given !== 'string' && !isUtf8(given)) return undefined;
    const key = given.toString();
    if (key.includes('\0')) return undefined;
    const found = this.#patterns.match(key);
    return found && { key, lookup: this.all[found.index] as Lookup, parameters: found.values };
  }

  /** The value, from the cache or else from the query. Either may be down; if the query is needed and fails, rejects. */
  get(given: LookupMatch, strict = false): Promise<Buffer | undefined> {
    const match = this.#respell(given);
    if (!isTraced()) return this.#get(match, strict);
    const context: ReadContext = { lookup: match.lookup.key, key: match.key, outcome: 'passedOver' };
    return traceRead(context, () => this.#get(match, strict, context));
  }

  #get(match: LookupMatch, strict: boolean, trace?: ReadContext) {
    const isStrict = strict || match.lookup.consistency === 'strict';
    return isStrict
      ? this.#getStrictly(match, trace)
      : this.readerOf(match.lookup).get(match.key, match.parameters, trace);
  }

  /** For a caller that has the parameters apart. A key that would be split otherwise is not cached. */
  getFor(lookup: Lookup, parameters: string[], strict = false): Promise<Buffer | undefined> {
    const match = this.match(fillKey(parseKeyPattern(lookup.key), parameters));
    const isSame = match?.lookup === lookup && match.parameters.every((text, at) => text === parameters[at]);
    return isSame ? this.get(match, strict) : this.readerOf(lookup).passOver(parameters);
  }

  async #getStrictly(
    { key, lookup, parameters }: LookupMatch,
    trace?: ReadContext,
  ): Promise<Buffer | undefined> {
    const reader = this.readerOf(lookup);
    if (this.trust.isOverdue) await this.trust.catchUp();
    const { id } = reader;
    const tags = this.trust.audit.plans?.[lookup.key]?.tags ?? [];
    // Without a recent audit it may not have heard of a sweep.
    if (lookup.watch && (id === undefined || !this.trust.isCurrent)) return reader.passOver(parameters);
    const names = () =>
      id === undefined
        ? [key]
        : [key, ...valueNamesOf(id, lookup, parameters), ...tagNames(id, tags, parameters)];
    const upToDate = await this.#strictReads?.isUpToDate(names, id).catch((cause) => {
      throw new LookupError(`lookup ${lookup.key}: ${messageOf(cause)}`, { cause });
    });
    return upToDate && reader.id === id ? reader.get(key, parameters, trace) : reader.passOver(parameters);
  }

  /** The names of the items that may hold a key's value, as of the last audit. Not part of the stable interface. */
  itemsOf(match: LookupMatch): string[] {
    const { key, lookup, parameters } = this.#respell(match);
    const { id } = this.readerOf(lookup);
    return lookup.watch ? (id === undefined ? [] : valueNamesOf(id, lookup, parameters)) : [key];
  }

  /** Not part of the stable interface. */
  readerOf(lookup: Lookup): PlainLookup | AutoLookup {
    const known = this.#readers.get(lookup);
    if (known) return known;
    const counts = this.counts.get(lookup.key) ?? noReads();
    const reader = this.#newReader(lookup, this.source, counts, {
      onAnswer: () => this.failures.noteAnswer(lookup.key),
      onFailure: (cause) => this.failures.note(lookup.key, counts, cause),
      onSpelling: (given, spelled) => this.#learnSpelling(lookup, given, spelled),
    });
    this.counts.set(lookup.key, counts);
    this.#readers.set(lookup, reader);
    return reader;
  }

  #newReader(
    lookup: Lookup,
    source: LookupSource,
    counts: ReadCounts,
    events?: LoaderEvents,
  ): PlainLookup | AutoLookup {
    const loader = new Loader(source, lookup, this.client.config.defaultTtl, events);
    return lookup.watch === 'auto'
      ? new (lookup.longestPrefix ? DeckLookup : AutoLookup)(
          this.parts,
          parseKeyPattern(lookup.key),
          loader,
          counts,
        )
      : new PlainLookup(this.parts, loader, counts);
  }

  /** The lookups that have refused a read in the last ten seconds because of overload, with the last reason. */
  get shedding(): { key: string; reason: string }[] {
    return this.failures.shedding;
  }

  #respell(match: LookupMatch): LookupMatch {
    return this.#spellings.respell(match, this.trust.audit.catalogState);
  }

  /** Without a trigger of ours, whoever clears a key may well use the other spelling. */
  #learnSpelling(lookup: Lookup, given: string[], spelling: string[]): void {
    const { catalogState } = this.trust.audit;
    if (lookup.longestPrefix || !catalogState || !(lookup.watch || this.#watched.has(lookupId(lookup.key))))
      return;
    const pattern = parseKeyPattern(lookup.key);
    const parameters = given.map((text, at) => spelling[at] ?? text);
    // The new spelling may hold the key's separator, and so split in another way.
    const spelled = this.match(fillKey(pattern, parameters));
    const isSame = (text: string, at: number) =>
      spelled?.parameters[at] === text && meansTheSame(given[at] ?? '', text);
    if (spelled?.lookup === lookup && parameters.every(isSame))
      this.#spellings.learn(fillKey(pattern, given), spelled, catalogState);
  }
}
