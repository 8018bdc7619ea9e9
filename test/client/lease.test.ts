import { expect, test } from 'vitest';
import { clientOf, ownMemcached } from '../support/fixtures.js';

test('a lease ends within 3 s even if its holder dies before renewing it', async () => {
  const memcached = await ownMemcached();
  const client = clientOf({ servers: memcached.address });
  const secondsLeft = await client.fetch('k', async () => String(await memcached.ttl('k')));
  expect(secondsLeft).toMatch(/^[123]$/);
});
