import { type ByteString, toBuffer } from '../../common/bytes.js';
import { fillKey, type KeyTemplate, parseKeyTemplate } from '../../common/key-template.js';
import type { Lookup } from '../../config/schema.js';
import { pagesAlong } from '../../formats/deck-names.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import { type Address, addressOf, valueName } from '../../formats/stored-names.js';
import type { Trust } from '../../trust/trust.js';
import type { HitSample } from '../source/hit-sample.js';
import type { Loader, LoadOptions, ReadCounts } from '../source/loader.js';
import type { ReadContext } from '../source/tracing.js';
import { FAILED } from './gathered-reads.js';
import { isEntry, type LoadedEntry, type StoreParts, ValueStore } from './value-store.js';

/** A caller can make a tag for any text, so tags must end. The values behind one then miss once. */
export const MAX_TAG_SECONDS = 24 * 3600;

/** Why there is nothing to compare or to show. */
export type Absence = 'not cached' | 'passed over';

/** These begin an item's body, and are part of the stored format. */
export const encodeValue = (value: Buffer | undefined) => (value ? `V${value.toString('latin1')}` : '-');
export const decodeValue = (body: ByteString) => (body[0] === 'V' ? toBuffer(body, 1) : undefined);

/** Reads one lookup with `watch: auto`. */
export class AutoLookup {
  sample: HitSample | undefined;
  readonly store: ValueStore;
  readonly trust: Trust;

  constructor(
    parts: StoreParts,
    readonly pattern: KeyTemplate,
    readonly loader: Loader,
    protected readonly counts: ReadCounts,
  ) {
    const tagSeconds = loader.lookup.preload ? 0 : Math.min(2 * loader.longestTtl, MAX_TAG_SECONDS);
    this.store = new ValueStore(parts, tagSeconds);
    this.trust = parts.trust;
  }

  /** That of the installed version that it reads. Undefined if there is none. */
  get plan(): ReaderPlan | undefined {
    return this.trust.audit.plans?.[this.loader.lookup.key];
  }

  get id(): string | undefined {
    return this.plan?.id;
  }

  /** Not async, since a second promise would add a tenth to the time of a hit. */
  get(key: string, parameters: string[], trace?: ReadContext): Promise<Buffer | undefined> {
    if (!this.trust.isOverdue) return this.#readIfInstalled(key, parameters, trace);
    return this.trust.catchUp().then(() => this.#readIfInstalled(key, parameters, trace));
  }

  /** Answers from the database, and leaves the cache alone. */
  async passOver(parameters: string[]): Promise<Buffer | undefined> {
    this.counts.passedOver++;
    return (await this.loader.load(parameters, this.plan)).value;
  }

  /** What a read would find cached. It runs no query, and counts for nothing. */
  async peek(parameters: string[]): Promise<{ value: Buffer | undefined } | Absence> {
    const found = await this.readItem(parameters);
    return typeof found === 'string' ? found : { value: decodeValue(found.body) };
  }

  /** For `verify`: compares the item that is named after these parameters with a fresh load. */
  async compare(parameters: string[]): Promise<'agrees' | 'differs' | Absence> {
    const found = await this.readItem(parameters);
    if (typeof found === 'string') return found;
    return (await this.#load(found.plan, parameters)).body === found.body ? 'agrees' : 'differs';
  }

  protected read(
    plan: ReaderPlan,
    key: string,
    parameters: string[],
    trace?: ReadContext,
  ): Promise<Buffer | undefined> {
    const address = addressOf(plan, key, parameters);
    return this.store.read(plan, [address], ([cached]) => {
      if (isEntry(cached)) return this.counted('hits', key, address, decodeValue(cached.body), trace);
      if (cached === FAILED) return this.passOver(parameters);
      const load = () => this.#load({ ...plan, fillsCache: true }, parameters);
      return this.store
        .fill(plan, address, load, this.loader.inTime, cached)
        .then(({ body }) => this.counted('misses', key, address, decodeValue(body), trace));
    });
  }

  protected counted<T>(
    outcome: 'hits' | 'misses',
    key: string,
    address: Address,
    value: T,
    trace?: ReadContext,
  ): T {
    if (trace) trace.outcome = outcome;
    this.counts[outcome]++;
    if (outcome === 'hits') this.sample?.add(key);
    this.store.count(address, outcome);
    return value;
  }

  protected addressOf(plan: ReaderPlan, parameters: string[]): Address {
    return addressOf(plan, fillKey(this.pattern, parameters), parameters);
  }

  protected async readItem(parameters: string[]): Promise<{ plan: ReaderPlan; body: ByteString } | Absence> {
    await this.trust.catchUp();
    const { plan } = this;
    if (!plan) return 'passed over';
    const cached = await this.store.read(plan, [this.addressOf(plan, parameters)], ([entry]) => entry);
    return isEntry(cached) ? { plan, ...cached } : cached === FAILED ? 'passed over' : 'not cached';
  }

  #readIfInstalled(key: string, parameters: string[], trace?: ReadContext): Promise<Buffer | undefined> {
    const { plan } = this;
    return plan ? this.read(plan, key, parameters, trace) : this.passOver(parameters);
  }

  async #load(options: LoadOptions, parameters: string[]): Promise<LoadedEntry> {
    const { value, expiry } = await this.loader.load(parameters, options);
    return { body: encodeValue(value), expiry };
  }
}

/** The items that may hold a key's value. */
export function valueNamesOf(id: string, { key, longestPrefix }: Lookup, parameters: string[]): string[] {
  const pattern = parseKeyTemplate(key);
  const each = longestPrefix
    ? pagesAlong(parameters.at(-1) ?? '').map((page) => parameters.with(-1, page))
    : [parameters];
  return each.map((one) => valueName(id, fillKey(pattern, one)));
}
