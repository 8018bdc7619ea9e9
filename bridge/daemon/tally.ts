import type { Counter } from 'prom-client';

/** Counts by two labels until the next scrape. prom-client checks and hashes its labels on each count, which shows in a read's time. */
export class Tally<Second extends string | number> {
  readonly #counts = new Map<string, Map<Second, number>>();

  constructor(
    readonly counter: Counter,
    readonly labelsOf: (first: string, second: Second) => Record<string, string | number>,
  ) {}

  add(first: string, second: Second): void {
    const counts = this.#counts.get(first) ?? new Map<Second, number>();
    if (counts.size === 0) this.#counts.set(first, counts);
    counts.set(second, (counts.get(second) ?? 0) + 1);
  }

  collect(): void {
    for (const [first, counts] of this.#counts)
      for (const [second, count] of counts) this.counter.inc(this.labelsOf(first, second), count);
    this.#counts.clear();
  }
}
