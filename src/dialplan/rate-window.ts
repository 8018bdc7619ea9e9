// memcached expires items in whole ticks of its clock, which is too coarse for a window. So the count stays a plain
// counter, and a second item beside it has the end of its window, in Unix ms.
import type { Client } from '../client/client.js';
import { EXPIRED, toExpiry } from '../client/commands/expiry.js';
import { countOrCreate, read, swap } from '../client/commands/operations.js';
import { md5 } from '../client/placement/hashes.js';
import { OWN_KEYS } from '../client/placement/keys.js';
import { routerOf } from '../client/router.js';
import { parseInteger } from './arguments.js';

const ATTEMPTS = 10;

export async function countInWindow(client: Client, key: Buffer, seconds: number): Promise<bigint> {
  const router = routerOf(client);
  const route = router.route(key);
  // On the counter's connection, so that the two are read and written in order.
  const end = { ...route, key: `${router.namespace}${OWN_KEYS}window:${md5(route.key).toString('hex')}` };
  for (let attempt = 0; attempt < ATTEMPTS; attempt++) {
    const [counter, ending] = await Promise.all([read(route), read(end)]);
    const isOver = ending && Number(ending.value) <= Date.now() && parseInteger(counter?.value) !== undefined;
    if (counter && !isOver) break;
    // Only the count that was read goes. If that has changed, another call may have opened the next window.
    if (counter && (await swap(route, counter.cas, { value: '0', flags: 0, expiry: EXPIRED })) !== 'stored')
      continue;
    const value = String(Date.now() + 1000 * seconds);
    await end.connection.send({
      verb: 'store',
      mode: 'set',
      key: end.key,
      value,
      flags: 0,
      expiry: toExpiry(seconds + 3),
    });
    break;
  }
  return countOrCreate(route, 'incr', 1n, 1n, toExpiry(seconds + 1));
}
