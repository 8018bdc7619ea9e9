import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { beforeAll, beforeEach, describe, expect, test } from 'vitest';
import { startMemcached } from '../rig/memcached.js';
import { clientOf } from '../support/fixtures.js';

const md5 = (text) => createHash('md5').update(text).digest('hex');

describe.each([
  { protocol: 'meta', unix: false },
  { protocol: 'meta', unix: true },
  { protocol: 'text', unix: false },
  { protocol: 'binary', unix: false },
])('$protocol (Unix socket: $unix)', ({ protocol, unix }) => {
  let memcached;
  let client;
  const clientWith = (options = {}) => clientOf({ servers: memcached.address, protocol, ...options });
  beforeAll(async () => {
    memcached = await startMemcached({ unix });
  });
  beforeEach(async () => {
    await memcached.raw('flush_all\r\n');
    client = clientWith();
  });

  test.each(['plain', '', 'Grüße 📞', 'a\r\nEND\r\nVA 1\r\nb', 'x'.repeat(900_000), 'é'.repeat(300_000)])(
    'value %# comes back as it went in',
    async (value) => {
      expect(await client.set('k', value)).toBe(true);
      expect(await client.get('k')).toBe(value);
      expect(await memcached.peek('k')).toEqual({ value, flags: 0 });
    },
  );

  test('bytes and flags survive', async () => {
    const value = Buffer.from(Array.from({ length: 256 }, (_, byte) => byte));
    await client.set('k', value, { flags: 2 ** 32 - 1 });
    expect(await client.getBuffer('k')).toEqual(value);
    expect(await client.getItem('k')).toMatchObject({ value, flags: 2 ** 32 - 1 });
  });

  test('a large Buffer has memory of its own, which later reads leave alone', async () => {
    await Promise.all(['a', 'b'].map((key) => client.set(key, key.repeat(200_000))));
    const [first] = await Promise.all([client.getBuffer('a'), client.getBuffer('b')]);
    await client.getBuffer('b');
    expect(Buffer.from(first.buffer).equals(Buffer.alloc(200_000, 'a'))).toBe(true);
  });

  test('a miss is a result', async () => {
    expect(await client.get('k')).toBeUndefined();
    expect(await client.getBuffer('k')).toBeUndefined();
    expect(await client.incr('k')).toBeUndefined();
    expect(await client.delete('k')).toBe(false);
    expect(await client.touch('k', 5)).toBe(false);
    for (const verb of ['replace', 'append', 'prepend']) expect(await client[verb]('k', 'v')).toBe(false);
  });

  test('conditional stores', async () => {
    expect(await client.add('k', 'a')).toBe(true);
    expect(await client.add('k', 'b')).toBe(false);
    expect(await client.replace('k', 'c', { flags: 7 })).toBe(true);
    expect(await client.append('k', '>')).toBe(true);
    expect(await client.prepend('k', '<')).toBe(true);
    expect(await memcached.peek('k')).toEqual({ value: '<c>', flags: 7 });
    expect(await client.delete('k')).toBe(true);
  });

  test('cas stores once for a token', async () => {
    await client.set('k', 'a');
    const { cas } = await client.getItem('k');
    expect(await client.cas('k', 'b', cas)).toBe(true);
    expect(await client.cas('k', 'c', cas)).toBe(false);
    expect(await client.cas('other', 'c', cas)).toBe(false);
    await expect(client.cas('k', 'c', 0n)).rejects.toMatchObject({ code: 28 });
    expect(await client.get('k')).toBe('b');
  });

  test('counters are exact to 64 bits', async () => {
    await client.set('n', '18446744073709551613');
    expect(await client.incr('n', 2)).toBe(18446744073709551615n);
    expect(await client.decr('n', 18446744073709551610n)).toBe(5n);
    expect(await client.incr('n')).toBe(6n);
    expect(await client.decr('n', 100)).toBe(0n);
  });

  test('a ttl is a duration however long, and a Date is a moment', async () => {
    const left = async (ttl) => {
      await client.set('k', 'v', { ttl });
      return memcached.ttl('k');
    };
    const days = (count) => count * 86_400;
    expect(await left(100)).toBeCloseTo(100, -1);
    expect(await left(days(90))).toBeCloseTo(days(90), -1);
    expect(await left(new Date(Date.now() + 500_000))).toBeCloseTo(500, -1);
    expect(await left(new Date(Date.now() + days(40) * 1000))).toBeCloseTo(days(40), -1);
    expect(await left(0)).toBe(-1);
    expect(await left(days(365 * 100))).toBe(-1);
    expect(await client.touch('k', 50)).toBe(true);
    expect(await memcached.ttl('k')).toBeCloseTo(50, -1);
    await client.set('k', 'v', { ttl: new Date(0) });
    expect(await client.get('k')).toBeUndefined();
  });

  test('namespace, defaultTtl, flags and write-once', async () => {
    const configured = clientWith({ namespace: 'äpp:', defaultTtl: 70, mode: 'write-once', flags: 1 });
    expect(await configured.set('k', 'first')).toBe(true);
    expect(await configured.set('k', 'second')).toBe(false);
    expect(await memcached.peek('äpp:k')).toEqual({ value: 'first', flags: 1 });
    expect(await memcached.ttl('äpp:k')).toBeCloseTo(70, -1);
  });

  test.each([
    ['k'.repeat(246), false],
    ['k'.repeat(247), true],
    ['é'.repeat(123), false],
    ['é'.repeat(124), true],
    ['two words', true],
    ['a\r\nflush_all', true],
    ['del\x7f', true],
  ])('key %# is hashed only if it must be', async (key, hashed) => {
    await clientWith({ namespace: 'ns:' }).set(key, 'v');
    expect(await memcached.peek(`ns:${hashed ? md5(key) : key}`)).toMatchObject({ value: 'v' });
  });

  test('a bad request fails alone', async () => {
    const strict = clientWith({ longKeys: 'reject' });
    await strict.set('text', 'abc');
    const results = await Promise.allSettled([
      strict.get('k'.repeat(250)),
      strict.get('two words'),
      strict.get(''),
      strict.get(undefined),
      strict.get('k', { group: 42 }),
      strict.set('k', 5),
      strict.set('k', 'v', { ttl: -1 }),
      strict.set('k', 'v', { ttl: '5\r\nflush_all' }),
      strict.set('k', 'v', { flags: 1.5 }),
      strict.incr('k', -1),
      strict.stats('a\r\nflush_all'),
      strict.incr('text'),
      strict.set('big', Buffer.alloc(2_000_000)),
      strict.get('text'),
    ]);
    const outcomes = results.map((result) => result.reason?.code ?? result.value);
    expect(outcomes).toEqual([39, 33, 33, 33, 33, 38, 38, 38, 38, 38, 38, 9, 37, 'abc']);
    expect(results[11].reason.server).toBe(memcached.address);
  });

  test('a conditional store that is too large leaves the old value', async () => {
    await client.set('k', 'old');
    const [huge, large] = [2_000_000, 200_000].map((size) => 'x'.repeat(size));
    const { cas } = await client.getItem('k');
    for (const verb of ['add', 'replace', 'append', 'prepend'])
      await expect(client[verb]('k', huge), verb).rejects.toMatchObject({ code: 37 });
    await expect(client.cas('k', huge, cas)).rejects.toMatchObject({ code: 37 });
    expect([
      await client.get('k'),
      await client.add('k', large),
      await client.cas('k', large, cas),
      await client.cas('k', large, cas),
    ]).toEqual(['old', false, true, false]);
  });

  test("a call in another client's style is refused, not misread", async () => {
    await client.set('u', 'kept');
    const results = await Promise.allSettled([
      client.set('k', 'v', 60),
      client.set('k', 'v', { expires: 60 }),
      client.set('k', 'v', { mode: 'writeonce' }),
      client.setValue('k', 'v', 60),
      client.setValue('k', 'v', { codec: 'jsn' }),
      client.incr('n', 1, 60),
      client.fetch('k', () => 'v', 60),
      client.fetch('k', () => Buffer.from('v')),
      client.set('k', 'v', new Date()),
      client.setMany(['kv']),
      client.setMany({ k: 'v' }),
      client.deleteMany('user'),
      client.getMany(Buffer.from('user')),
      client.stream('user').next(),
      client.stats('sizes_enable'),
    ]);
    expect(results.map(({ reason }) => reason?.code)).toEqual(results.map(() => 38));
    expect([...(await client.getMany(['k', 'u']))]).toEqual([['u', 'kept']]);
  });

  test('a call on many keys stays within maxPending', async () => {
    const narrow = clientWith({ maxPending: 100 });
    const keys = Array.from({ length: 700 }, (_, at) => `k${at}`);
    await narrow.setMany(
      keys.map((key) => [key, 'v']),
      { noreply: true },
    );
    expect([(await narrow.getMany(keys)).size, (await narrow.deleteMany(keys)).size]).toEqual([700, 700]);
  });

  test('getMany skips misses and keeps the order', async () => {
    await Promise.all([client.set('a', '1'), client.set('long key', '2')]);
    expect([...(await client.getMany(['long key', 'none', 'a']))]).toEqual([
      ['long key', '2'],
      ['a', '1'],
    ]);
    expect((await client.getMany([])).size).toBe(0);
    await client.fetch('absent', () => undefined, { absentTtl: 60 });
    const inOneCommand = client.cluster
      .route('a')
      .connection.send({ verb: 'getMany', keys: ['none', 'a', 'absent', 'a'] });
    expect(await inOneCommand).toEqual([undefined, '1', undefined, '1']);
  });

  test('thousands of pipelined commands each get their own reply', async () => {
    const keys = Array.from({ length: 5000 }, (_, at) => `k${at}`);
    const replies = await Promise.all(
      keys.map((key) => Promise.all([client.set(key, key.repeat(20)), client.get(key)])),
    );
    expect(replies).toEqual(keys.map((key) => [true, key.repeat(20)]));
  });

  test('get-and-touch, and counters with an initial value', async () => {
    await client.set('k', 'v');
    expect([await client.get('k', { touch: 80 }), await client.get('none', { touch: 80 })]).toEqual([
      'v',
      undefined,
    ]);
    expect(await memcached.ttl('k')).toBeCloseTo(80, -1);
    const counts = await Promise.all([1, 2, 3].map(() => client.incr('n', 2, { initial: 10, ttl: 40 })));
    expect(counts).toEqual([10n, 12n, 14n]);
    expect(await memcached.ttl('n')).toBeCloseTo(40, -1);
  });

  test('setMany, stream and deleteMany', async () => {
    const entries = Array.from({ length: 1200 }, (_, at) => [`k${at}`, `v${at}`]);
    const keys = ['none', ...entries.map(([key]) => key)];
    expect([...(await client.setMany(entries)).values()]).toEqual(entries.map(() => true));
    const streamed = [];
    for await (const entry of client.stream(keys)) streamed.push(entry);
    expect(streamed).toEqual(entries);
    expect([...(await client.deleteMany(keys)).values()]).toEqual(keys.map((key) => key !== 'none'));
  });

  test('an error under noreply is an event, and shifts no reply', async () => {
    const lost = once(client, 'lost');
    expect(await client.set('big', Buffer.alloc(2_000_000), { noreply: true })).toBe(true);
    expect(await client.set('k', 'v', { noreply: true })).toBe(true);
    expect(await client.get('k')).toBe('v');
    expect(await lost).toMatchObject([{ code: 37 }]);
  });

  test('stats, version and flushAll', async () => {
    await client.set('k', 'v');
    expect((await client.version())[memcached.address]).toMatch(/^1\.\d+/);
    expect(Number((await client.stats())[memcached.address].cmd_set)).toBeGreaterThan(0);
    expect((await client.stats('settings'))[memcached.address].item_size_max).toBe('1048576');
    await expect(client.stats('nonsense')).rejects.toMatchObject({ code: 28 });
    await client.flushAll();
    expect(await client.get('k')).toBeUndefined();
  });
});
