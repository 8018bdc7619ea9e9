import { absence, type Loaded, readThrough } from '../../client/fetch/read-through.js';
import { ignore, isServerFault } from '../../common/errors.js';
import type { StoreParts } from '../auto/value-store.js';
import type { HitSample } from '../source/hit-sample.js';
import type { Loader, ReadCounts } from '../source/loader.js';
import type { ReadContext } from '../source/tracing.js';

/** Reads one lookup whose values are stored as they are, under their own keys, for hand-written watches to clear. */
export class PlainLookup {
  /** Work for such a lookup always names its keys. */
  readonly id = undefined;
  sample: HitSample | undefined;

  constructor(
    readonly parts: StoreParts,
    readonly loader: Loader,
    readonly counts: ReadCounts,
  ) {}

  get(key: string, parameters: string[], trace?: ReadContext): Promise<Buffer | undefined> {
    return this.parts.trust.admitsAll
      ? this.#readThrough(key, parameters, trace)
      : this.#getInDoubt(key, parameters, trace);
  }

  async #getInDoubt(key: string, parameters: string[], trace?: ReadContext): Promise<Buffer | undefined> {
    const admitted = await this.parts.trust
      .admits(key)
      .catch((error) => (isServerFault(error) ? false : Promise.reject(error)));
    return admitted ? this.#readThrough(key, parameters, trace) : this.passOver(parameters);
  }

  /** Answers from the database, and leaves the cache alone. */
  async passOver(parameters: string[]): Promise<Buffer | undefined> {
    this.counts.passedOver++;
    return (await this.loader.load(parameters)).value;
  }

  #readThrough(key: string, parameters: string[], trace?: ReadContext): Promise<Buffer | undefined> {
    const { router, waitMs, onLost } = this.parts;
    if (trace) trace.outcome = 'misses';
    return readThrough({
      route: () => router.route(key),
      cached: (item) => {
        this.counts.hits++;
        if (trace) trace.outcome = 'hits';
        this.sample?.add(key);
        return item?.value;
      },
      load: () => this.#load(key, parameters),
      inTime: this.loader.inTime,
      waitMs,
      onLost,
      onOutage: ignore,
    });
  }

  async #load(key: string, parameters: string[]): Promise<Loaded<Buffer | undefined>> {
    const { router, trust } = this.parts;
    this.counts.misses++;
    const admitted = trust.admitsFilling(key);
    const { value, expiry } = await this.loader.load(parameters, { fillsCache: true });
    if (!admitted || expiry === undefined) return { result: value, payload: undefined };
    return {
      result: value,
      payload: value ? { value, flags: router.config.flags, expiry } : absence(expiry),
    };
  }
}
