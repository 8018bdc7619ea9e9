// A proxy in front of two servers, of which one is dead. Each key's value is the key itself.
import { describe, expect, test } from 'vitest';
import { readBytes, readTexts } from '../../adapters/postgres/link/multi-get.js';
import { startMemcachedProxy } from '../rig/memcached-proxy.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { startTwemproxy } from '../rig/twemproxy.js';
import { clientOf, closing, ownMemcached, stopping } from '../support/fixtures.js';

const KEYS = Array.from({ length: 60 }, (_, at) => `k${at}`);

describe.each([
  ["memcached's proxy", 'meta', startMemcachedProxy],
  ["memcached's proxy", 'text', startMemcachedProxy],
  ['twemproxy', 'text', (servers) => startTwemproxy(servers, { distribution: 'modula' })],
])('behind %s, over %s', (_, protocol, start) => {
  async function halfDead() {
    const [alive, dead] = [await ownMemcached(), await ownMemcached()];
    const proxy = stopping(await start([alive.address, dead.address]));
    const client = clientOf({ servers: proxy.address, protocol });
    await client.setMany(KEYS.map((key) => [key, key]));
    const served = [...(await clientOf({ servers: alive.address }).getMany(KEYS)).keys()];
    expect(served.length).toSatisfy((count) => count > 0 && count < KEYS.length);
    await dead.stop();
    await Promise.allSettled(KEYS.map((key) => client.get(key)));
    return { client, served, values: KEYS.map((key) => (served.includes(key) ? key : undefined)) };
  }

  test('every key of the living server is served, with its own value', async () => {
    const { client, served, values } = await halfDead();
    const round = async () => {
      const many = client.getMany(KEYS).catch((error) => error);
      const each = await Promise.allSettled(KEYS.map((key) => client.get(key)));
      expect(each.map(({ value }) => value)).toEqual(values);
      const { results, failures } = await many;
      expect([...results]).toEqual(served.map((key) => [key, key]));
      expect(failures.size).toBe(KEYS.length - served.length);
    };
    await Promise.all(Array.from({ length: 20 }, round));
    expect(client.metrics()).toMatchObject([{ connects: 1 }]);
  });

  test("the SQL link's multi-get gives those keys, and warns of the rest", async () => {
    const { client, served, values } = await halfDead();
    const warning = expect.stringContaining(`${KEYS.length - served.length} of the keys could not be read`);
    const result = ['', ...values.map((value) => value ?? '\x02')].join('\x01');
    for (let round = 0; round < 3; round++) {
      const answers = await Promise.all([1, 2].map(() => readTexts(KEYS, { client })));
      expect(answers).toEqual([1, 2].map(() => ({ result, warning })));
    }
    expect(
      await readBytes(
        KEYS.map((key) => Buffer.from(key)),
        { client },
      ),
    ).toMatchObject({ warning });
    expect(client.metrics()).toMatchObject([{ connects: protocol === 'text' ? 2 : 1 }]);
  });
});

test("a proxy comes back up, though the probe's key is on a dead server", async () => {
  const dead = await ownMemcached();
  const proxy = stopping(await startMemcachedProxy([dead.address]));
  await dead.stop();
  let garbled = true;
  const network = closing(await startProxy(proxy.port, { intercept: () => garbled && '?\r\n' }));
  const client = clientOf({ servers: network.address, failureLimit: 1 });
  await expect(client.get('k')).rejects.toThrow('unexpected reply');
  expect(client.metrics()).toMatchObject([{ up: false }]);
  garbled = false;
  await until(() => client.metrics()[0].up);
});
