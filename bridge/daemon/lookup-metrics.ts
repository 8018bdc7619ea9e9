import type { Counter } from 'prom-client';
import type { Lookup } from '../../src/config/schema.js';
import { lookupId } from '../../src/formats/stored-names.js';
import type { Lookups } from '../../src/lookups/reads/lookups.js';
import type { ReadCounts } from '../../src/lookups/source/loader.js';

const OUTCOMES = [
  ['hits', 'hit'],
  ['misses', 'miss'],
  ['passedOver', 'passed_over'],
] as const;

/** Each config has its own `Lookups`, which count from zero. These totals go on across reloads. */
export class LookupMetrics {
  /** For each `Lookups` that is open, what has been added to the totals so far. */
  readonly #added = new Map<Lookups, Map<string, ReadCounts>>();

  constructor(
    readonly reads: Counter,
    readonly retirements: Counter,
    readonly shed: Counter,
  ) {}

  follow(lookups: Lookups | undefined): void {
    if (lookups) this.#added.set(lookups, new Map());
  }

  /** For one that has served its last read. */
  release(lookups: Lookups | undefined): void {
    this.collect();
    if (lookups) this.#added.delete(lookups);
  }

  collect(): void {
    for (const [{ counts }, added] of this.#added) {
      for (const [lookup, now] of counts) {
        for (const [field, outcome] of OUTCOMES)
          this.reads.inc({ lookup, outcome }, now[field] - (added.get(lookup)?.[field] ?? 0));
        this.shed.inc({ lookup }, now.shed - (added.get(lookup)?.shed ?? 0));
        added.set(lookup, { ...now });
      }
    }
  }

  /** The invalidator also delivers for lookups that only another config has. Those count as `other`. */
  onRetired(lookups: Lookup[]): (id: string) => void {
    const automatic = lookups.filter(({ watch }) => watch === 'auto');
    // Of two with one pattern, the first owns the keys.
    const keys = new Map(automatic.toReversed().map(({ key }) => [lookupId(key), key]));
    for (const lookup of keys.values()) this.retirements.inc({ lookup }, 0);
    return (id) => this.retirements.inc({ lookup: keys.get(id) ?? 'other' });
  }
}
