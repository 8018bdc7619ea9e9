// A longer run, or a failed seed again: MCD_SEED=100 MCD_SEEDS=200 npm run test:generated
import { expect, test } from 'vitest';
import { runGenerated } from '../generated/run.js';

const first = Number(process.env.MCD_SEED ?? 3);
const seeds = Array.from({ length: Number(process.env.MCD_SEEDS ?? 3) }, (_, at) => first + at);
const reports: Awaited<ReturnType<typeof runGenerated>>[] = [];

test.each(seeds)(
  'generated lookups give the answers of PostgreSQL, seed %i',
  { timeout: 180_000 },
  async (seed) => {
    const report = await runGenerated(seed, { lookups: 40, rounds: 18 });
    if (process.env.MCD_SEEDS) console.log(`seed ${seed}: ${JSON.stringify(report)}`);
    reports.push(report);
    expect(report.errors).toEqual([]);
  },
);

// Caching nothing, changing nothing or always retiring the whole lookup would give true answers too.
test('those answers changed, were cached, and were cleared by key', () => {
  const mean = (name: string) => reports.reduce((sum, report) => sum + report[name], 0) / reports.length;
  expect(mean('hits')).toBeGreaterThan(mean('compared') * 0.4);
  expect(mean('changed')).toBeGreaterThan(100);
  expect(mean('spared')).toBeGreaterThan(10);
});
