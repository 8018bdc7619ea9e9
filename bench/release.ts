import { join } from 'node:path';
import { startMemcached } from '../test/rig/memcached.js';
import { oldRelease } from '../test/rig/old-release.js';
import { LOADS, startWorker } from './client.js';
import { median, percentile, ratio, table } from './report.js';

const ROUNDS = 11;

/** Today's client against the first release's. CPU time holds up better than a rate on a busy machine. */
export async function benchRelease() {
  const servers = [(await startMemcached()).address];
  const before = await startWorker('mcdbridge', { from: join(oldRelease(), '../../src/index.js') }, servers);
  const after = await startWorker('mcdbridge', {}, servers);
  const row = table('Now against the first release', 'Load', 'Rate', 'CPU time a command', 'Its quartiles');
  for (const [title, work] of Object.entries(LOADS)) {
    for (const warmUp of [before, after]) await warmUp(work, 0.5);
    const [rates, costs]: number[][] = [[], []];
    while (rates.length < ROUNDS) {
      const [old, now] = [await before(work, 0.2), await after(work, 0.2)];
      rates.push(now.rate / old.rate);
      costs.push(now.cpuEach / old.cpuEach);
    }
    row(
      title,
      ratio(median(rates)),
      ratio(median(costs)),
      `${ratio(percentile(costs, 0.25))} to ${ratio(percentile(costs, 0.75))}`,
    );
  }
}
