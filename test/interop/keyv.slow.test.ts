import * as vitest from 'vitest';
import { KeyvStore } from '../../adapters/keyv/index.js';
import { createClient } from '../../src/index.js';
import { startMemcached } from '../rig/memcached.js';
import { requireTool } from '../rig/tools.js';
import { clientOf, ownMemcached, PATIENT_MS } from '../support/fixtures.js';

const { afterAll, beforeAll, describe, expect, onTestFinished, test, vi } = vitest;
const { Keyv: Keyv5 } = requireTool('keyv');
const DAY_MS = 24 * 3600 * 1000;

describe('@keyv/test-suite', () => {
  let client;
  beforeAll(async () => {
    client = createClient({ servers: (await startMemcached()).address, timeoutMs: PATIENT_MS });
  });
  afterAll(() => client.close());
  requireTool('@keyv/test-suite').default(vitest, Keyv5, () => new KeyvStore(client));
});

describe.each([
  [5, Keyv5],
  [6, requireTool('keyv6').Keyv],
])('Keyv %i', (version, Keyv) => {
  const keyvOn = (client, namespace = 'a') => new Keyv({ store: new KeyvStore(client), namespace });

  test.each(['meta', 'text', 'binary'])(
    'over %s, clear reaches other clients and spares other keys, with no listing or flush',
    async (protocol) => {
      const servers = await Promise.all(
        [1, 2].map(async () => (await ownMemcached({ args: ['-X', '-F'] })).address),
      );
      const [client, other] = [1, 2].map(() => clientOf({ servers, protocol }));
      const [mine, same, neighbour] = [keyvOn(client), keyvOn(other), keyvOn(client, 'a:b')];
      const keys = Array.from({ length: 600 }, (_, at) => `b:${at}`);
      // Both at once, so that they race to make the tokens.
      await Promise.all(
        [mine, same].map((keyv, half) =>
          keyv.setMany(keys.filter((_, at) => at % 2 === half).map((key) => ({ key, value: key }))),
        ),
      );
      await Promise.all([neighbour.set('1', 'kept'), client.set('a:plain', 'kept')]);
      expect(await same.get(keys)).toEqual(keys);
      await mine.clear();
      await same.set('b:0', 'new');
      expect((await same.get(keys)).filter(Boolean)).toEqual(['new']);
      expect([await same.has('b:1'), await same.delete('b:1')]).toEqual([false, false]);
      expect([await neighbour.get('1'), await client.get('a:plain')]).toEqual(['kept', 'kept']);
    },
  );

  test("any key is held and overwritten, whatever the client's own rules", async () => {
    const { address } = await ownMemcached();
    const keyv = keyvOn(clientOf({ servers: address, longKeys: 'reject', mode: 'write-once' }), 'my space');
    const keys = ['a b\r\n', 'x'.repeat(5000), 'ü', '\ud800', '\ud801'];
    for (const key of keys) await keyv.set(key, 'old').then(() => keyv.set(key, [key]));
    expect(await keyv.get(keys)).toEqual(keys.map((key) => [key]));
  });

  test('TTLs are milliseconds, of any length', async () => {
    const memcached = await ownMemcached();
    const client = clientOf({ servers: memcached.address, defaultTtl: 5 });
    const [keyv, set] = [keyvOn(client), vi.spyOn(client, 'set')];
    await keyv.setMany([
      { key: 'short', value: 1, ttl: 60_100 },
      { key: 'long', value: 1, ttl: 40 * DAY_MS },
      { key: 'ever', value: 1 },
    ]);
    const names = set.mock.calls.map(([name]) => name);
    const ttls = (await Promise.all(names.map(memcached.ttl))).sort((a, b) => a - b);
    expect(ttls).toEqual([-1, expect.closeTo(60, -1.5), expect.closeTo(40 * 86_400, -1.5)]);
    vi.setSystemTime(Date.now() + 60_101);
    onTestFinished(() => void vi.useRealTimers());
    expect(await keyv.hasMany(['short', 'long', 'ever'])).toEqual([false, true, true]);
  });

  test('a server that is down costs its own keys, and is reported', async () => {
    const [up, down] = [await ownMemcached(), await ownMemcached()];
    const keyv = keyvOn(clientOf({ servers: [up.address, down.address] }));
    const onError = vi.fn();
    keyv.on('error', onError);
    const keys = Array.from({ length: 100 }, (_, at) => `k${at}`);
    await keyv.setMany(keys.map((key) => ({ key, value: 1 })));
    await down.stop();
    const values = await keyv.get(keys);
    expect(new Set(values)).toEqual(new Set([1, undefined]));
    const lost = keys[values.indexOf(undefined)];
    for (const [call, result] of [
      ['get', undefined],
      ['has', false],
      ['set', false],
      ['delete', false],
      ['clear', undefined],
    ]) {
      onError.mockClear();
      expect(await keyv[call](lost, ...(call === 'set' ? [1] : [])), call).toBe(result);
      expect(onError.mock.calls, call).toMatchObject([[{ server: down.address }]]);
    }
    onError.mockClear();
    await keyv.get(keys);
    expect(onError).toHaveBeenCalledOnce();
    if (version === 5) return;
    const served = values.map(Boolean);
    expect(await keyv.setMany(keys.map((key) => ({ key, value: 2 })))).toEqual(served);
    expect(await keyv.deleteMany(keys)).toEqual(served);
    expect(onError).toHaveBeenCalledTimes(3);
  });

  test('with no listener, a failure is still a miss or false', async () => {
    const memcached = await ownMemcached();
    const client = clientOf({ servers: memcached.address });
    const [keyv, onLost] = [keyvOn(client), vi.fn()];
    client.on('lost', onLost);
    await memcached.stop();
    const calls = [keyv.get('k'), keyv.get(['k']), keyv.has('k'), keyv.set('k', 1), keyv.delete('k')];
    expect(await Promise.all(calls)).toEqual([undefined, [undefined], false, false, false]);
    if (version === 5) return;
    expect(onLost).toHaveBeenCalledTimes(calls.length);
    await expect(keyv.clear()).rejects.toThrow();
  });

  test('deleteMany tells of a missing key in the form of this version', async () => {
    const keyv = keyvOn(clientOf({ servers: (await ownMemcached()).address }));
    await keyv.setMany(['a', 'c'].map((key) => ({ key, value: 1 })));
    expect(await keyv.deleteMany(['a', 'b', 'c'])).toEqual(version === 5 ? false : [true, false, true]);
  });
});

test('calls take effect in the order in which they were made', async () => {
  const store = new KeyvStore(clientOf({ servers: (await ownMemcached()).address }));
  const calls = [
    store.set('k', '1'),
    store.get('k'),
    store.delete('k'),
    store.get('k'),
    store.set('k', '2'),
    store.clear(),
    store.get('k'),
    store.set('k', '3'),
    store.get('k'),
  ];
  expect(await Promise.all(calls)).toEqual([
    true,
    '1',
    true,
    undefined,
    true,
    undefined,
    undefined,
    true,
    '3',
  ]);
});

test('disconnect finishes writes, and closes only a client that the store made', async () => {
  const options = { servers: (await ownMemcached()).address, timeoutMs: PATIENT_MS };
  const [owner, sharer] = [new KeyvStore(options), new KeyvStore(clientOf(options))];
  await Promise.all([owner.set('k', 'v'), owner.disconnect(), sharer.disconnect()]);
  expect(await sharer.get('k')).toBe('v');
  await expect(new Keyv5(owner, { throwOnErrors: true }).get('k')).rejects.toThrow('the client is closed');
});

test('cache-manager wraps, lists, deletes and clears', async () => {
  const store = new KeyvStore(clientOf({ servers: (await ownMemcached()).address }));
  const cache = requireTool('cache-manager').createCache({ stores: [new Keyv5(store)], ttl: 60_000 });
  const load = vi.fn(() => ({ name: 'alice' }));
  expect([await cache.wrap('user', load), await cache.wrap('user', load)]).toEqual([
    { name: 'alice' },
    { name: 'alice' },
  ]);
  expect(load).toHaveBeenCalledOnce();
  expect(await cache.ttl('user')).toBeGreaterThan(Date.now());
  await cache.mset([
    { key: 'a', value: 1 },
    { key: 'b', value: 2 },
  ]);
  await cache.del('a');
  expect(await cache.mget(['a', 'b'])).toEqual([undefined, 2]);
  await cache.clear();
  expect(await cache.mget(['user', 'b'])).toEqual([undefined, undefined]);
});
