// What taking and releasing a slot costs the process, as more calls are up.
import { acquireSlot, releaseSlot } from '../dist/src/dialplan/slots.js';
import { createClient } from '../dist/src/index.js';
import { startMemcached } from '../test/rig/memcached.js';
import { spread, table, whole } from './report.js';

const CALLS_UP = [10, 5000, 25_000];
const TURNS = 2000;

export async function benchSlots() {
  const client = createClient({ servers: (await startMemcached()).address });
  const acquire = (up: number, call: number) =>
    acquireSlot(client, Buffer.from(`k${up}`), String(call), 30_000, 3600);
  const fill = (most: number) =>
    Promise.all(
      CALLS_UP.flatMap((up) => Array.from({ length: Math.min(up, most) }, (_, call) => acquire(up, call))),
    );
  // For its first two minutes, a large set stays in the form that earlier releases read.
  await fill(100);
  const { now } = Date;
  Date.now = () => now() + 125_000;
  await fill(Number.POSITIVE_INFINITY);
  const costs = CALLS_UP.map(() => []);
  for (let round = 0; round < 4; round++)
    for (const [at, up] of CALLS_UP.entries()) {
      const before = process.cpuUsage();
      for (let call = round * TURNS; call < (round + 1) * TURNS; call++) {
        await acquire(up, up + call);
        await releaseSlot(client, Buffer.from(`k${up}`), String(call));
      }
      const { user, system } = process.cpuUsage(before);
      if (round > 0) costs[at].push((user + system) / TURNS);
    }
  Date.now = now;
  const row = table(
    'One slot taken and the oldest released, one call at a time',
    'Calls up',
    'CPU, in µs',
    'Ratio',
  );
  for (const [at, up] of CALLS_UP.entries())
    row(
      whole(up),
      spread(costs[at], 0),
      spread(
        costs[at].map((cost, round) => cost / costs[0][round]),
        2,
        '×',
      ),
    );
  await client.close();
}
