import type { Logger } from '../../common/log.js';
import { performance } from '../../common/timers.js';
import type { ReadCounts } from '../source/loader.js';
import { Overloaded } from '../source/source.js';

const SHEDDING_MS = 10_000;
/** Long enough for a lookup that is called only now and then. */
const FAILING_MS = 60_000;

const isWithin = (ms: number, at: number) => performance.now() - at < ms;

/** What has lately gone wrong with the queries of each lookup, by its key pattern. */
export class Failures {
  readonly #shed = new Map<string, { at: number; loggedAt: number; reason: string }>();
  readonly #failed = new Map<string, { at: number; cause: unknown }>();

  constructor(readonly log: Logger) {}

  /** The lookups that have refused a read because of overload, with the last reason. */
  get shedding(): { key: string; reason: string }[] {
    return [...this.#shed].flatMap(([key, { at, reason }]) =>
      isWithin(SHEDDING_MS, at) ? { key, reason } : [],
    );
  }

  /** Those whose last query has failed. */
  get failing(): { key: string; cause: unknown }[] {
    return [...this.#failed].flatMap(([key, { at, cause }]) =>
      isWithin(FAILING_MS, at) ? { key, cause } : [],
    );
  }

  noteAnswer(key: string): void {
    this.#failed.delete(key);
  }

  note(key: string, counts: ReadCounts, cause: unknown): void {
    const at = performance.now();
    if (!(cause instanceof Overloaded)) {
      this.#failed.set(key, { at, cause });
      return;
    }
    const { loggedAt = Number.NEGATIVE_INFINITY } = this.#shed.get(key) ?? {};
    const isDue = !isWithin(SHEDDING_MS, loggedAt);
    counts.shed++;
    this.#shed.set(key, { at, loggedAt: isDue ? at : loggedAt, reason: cause.message });
    if (isDue)
      this.log.warn({ lookup: key, error: cause.message, refusedSoFar: counts.shed }, 'shedding load');
  }
}
