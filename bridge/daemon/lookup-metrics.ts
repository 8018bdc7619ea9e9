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
    readonly checked: Counter,
    readonly stale: Counter,
  ) {}

  follow(lookups: Lookups | undefined): void {
    if (!lookups) return;
    this.#added.set(lookups, new Map());
    // A series that first appears at 1 shows no increase.
    for (const lookup of [...lookups.counts.keys(), 'other'])
      for (const counter of [this.checked, this.stale]) counter.inc({ lookup }, 0);
    lookups.spotChecks.serve((pattern, outcome) => {
      const lookup = lookups.counts.has(pattern) ? pattern : 'other';
      this.checked.inc({ lookup });
      if (outcome === 'stale') this.stale.inc({ lookup });
    });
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
