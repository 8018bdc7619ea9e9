// A longer run, or a failed seed again: MCD_SEED=100 MCD_SEEDS=200 npx vitest run postgres-generated
import { expect, test } from 'vitest';
import { runGenerated } from '../generated/run.js';

const first = Number(process.env.MCD_SEED ?? 3);
const seeds = Array.from({ length: Number(process.env.MCD_SEEDS ?? 3) }, (_, at) => first + at);

test.each(seeds)(
  'generated lookups give the answers of PostgreSQL, seed %i',
  { timeout: 180_000 },
  async (seed) => {
    const report = await runGenerated(seed, { lookups: 40, rounds: 18 });
    if (process.env.MCD_SEEDS) console.log(`seed ${seed}: ${JSON.stringify(report)}`);
    // Caching nothing, changing nothing or always retiring the whole lookup would give true answers too.
    expect(report.hits).toBeGreaterThan(report.compared / 3);
    expect(report.changed).toBeGreaterThan(50);
    expect(report.spared).toBeGreaterThan(10);
    expect(report.errors).toEqual([]);
  },
);
