import { expect, test } from 'vitest';
import { runChaos } from './run.js';

test('a short chaos run ends with no stale key and no failed write', { timeout: 180_000 }, async () => {
  const report = await runChaos(1, 15);
  expect(report).toMatchObject({ stale: [], failedWrites: [], ended: [] });
  for (const count of ['writes', 'reads', 'compared', 'autoHits', 'strictHits'])
    expect(report[count], count).toBeGreaterThan(20);
});
