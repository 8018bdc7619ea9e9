import { expect, test } from 'vitest';
import { fillKey, matchKey, PatternList, parseKeyPattern } from '../../src/common/key-template.js';
import { agi } from '../rig/agi.js';
import { startPostgres } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { seeded } from '../rig/random.js';
import { bridge, LOOKUP_ROUTES, stopping } from '../support/fixtures.js';

async function withLookup(query, { key = 'q:{a}', ...options } = {}) {
  const rig = await bridge({ lookups: [{ key, query }], ...options });
  return { ...rig, read: async (text) => (await rig.lookups.get(rig.lookups.match(text)))?.toString() };
}

async function withDaemon(options = {}) {
  const rig = await bridge({ lookups: LOOKUP_ROUTES, listen: { agi: 0 }, ...options });
  const port = (await rig.daemon()).port('agi');
  return { ...rig, call: async (key) => Object.values(await agi(port, `mcdget,V,${key}`)) };
}

test('a miss runs the query; "no row" is cached too, and cleared by the INSERT', async () => {
  const { call, sql, memcached, drained } = await withDaemon();
  expect(await call('did:100')).toEqual(['alice', '0']);
  expect(await memcached.ttl('did:100')).toBeCloseTo(300, -1);
  expect(await call('did:300')).toEqual(['', '16']);
  await sql('alter table routes rename to away');
  expect([await call('did:100'), await call('did:300'), await call('did:400')]).toEqual([
    ['alice', '0'],
    ['', '16'],
    ['', '120'],
  ]);
  await sql(`alter table away rename to routes; insert into routes values ('300', 'carol')`);
  await drained();
  expect(await call('did:300')).toEqual(['carol', '0']);
  expect(await call("did:' or '1'='1")).toEqual(['', '16']);
});

test("counters and limits keep off a lookup's key", async () => {
  const { daemon } = await bridge({ lookups: LOOKUP_ROUTES, listen: { agi: 0 } });
  const port = (await daemon()).port('agi');
  for (const action of ['mcdcounter', 'mcdrate', 'mcdacquire'])
    expect(await agi(port, `${action},V,did:100,1`)).toEqual({ V: '', MCDRESULT: '127' });
});

test('with memcached down or frozen, PostgreSQL answers', async () => {
  const { call, memcached } = await withDaemon({ cache: { timeoutMs: 200 } });
  await memcached.freeze();
  expect(await call('did:100')).toEqual(['alice', '0']);
  await memcached.stop();
  expect([await call('did:200'), await call('did:300')]).toEqual([
    ['bob', '0'],
    ['', '16'],
  ]);
});

test('with PostgreSQL down, cached values are served and the rest get 120, also by a daemon started meanwhile', async () => {
  const postgres = stopping(await startPostgres());
  const { call, daemon } = await withDaemon({ postgresUrl: postgres.url });
  await call('did:100');
  await postgres.stop();
  expect([await call('did:100'), await call('did:200')]).toEqual([
    ['alice', '0'],
    ['', '120'],
  ]);
  expect(await agi((await daemon()).port('agi'), 'mcdget,V,did:100')).toEqual({ V: 'alice', MCDRESULT: '0' });
  await postgres.start();
  await until(async () => (await call('did:200'))[0] === 'bob');
});

test.each([
  ['select $1::text', 'x'],
  ['select 1.50; -- the price', '1.50'],
  ['select null where $1 <> $$$$', undefined],
  [
    `select $1::text as q, 7 as n, null as z, true as b, array[1] as l`,
    '{"q":"x","n":7,"z":null,"b":true,"l":[1]}',
  ],
  ['select did from routes order by did desc', '200'],
])('%s gives %s', async (query, expected) => {
  expect(await (await withLookup(query)).read('q:x')).toBe(expected);
});

test.each([
  [`select nextval('numbers')`, 'read-only transaction'],
  ['delete from routes returning did', 'syntax error'],
  ['select pg_sleep(30)', /within 300 ms|statement timeout/, { lookupTimeoutMs: 300 }],
  [`select repeat('x', 2000000)`, 'the limit is 1048576'],
])('%s fails', async (query, message, postgres = {}) => {
  const { read, sql, memcached } = await withLookup(query, { postgres });
  await sql('create sequence numbers');
  await expect(read('q:x')).rejects.toThrow(message);
  await until(async () => (await memcached.peek('q:x')) === undefined, 'the lease to be released', 2000);
});

test('queries are limited in number, and one key is loaded once', async () => {
  const { read } = await withLookup(
    `select pg_backend_pid() || ' ' || random() from pg_sleep(0.02) where $1 <> ''`,
    {
      postgres: { lookupConnections: 2, lookupTimeoutMs: 20_000 },
    },
  );
  const values = await Promise.all(Array.from({ length: 60 }, (_, at) => read(`q:${at % 10}`)));
  expect(new Set(values).size).toBe(10);
  expect(new Set(values.map((value) => value.split(' ')[0])).size).toBe(2);
});

test('a key that no trigger would spell that way is answered, but never cached', async () => {
  const { read, client } = await withLookup('select rate from rates where id = $1 and day = $2', {
    key: 'rate:{id}:{day}',
    schema: `create table rates (id int, day date, rate text); insert into rates values (7, '2026-01-02', 'low')`,
    watch: [],
  });
  const keys = ['rate:7:2026-01-02', 'rate:007:2026-01-02', 'rate:7:20260102', 'rate:abc:2026-01-02'];
  expect(await Promise.all(keys.map(read))).toEqual(['low', 'low', 'low', undefined]);
  expect([...(await client.getMany(keys)).keys()]).toEqual([keys[0]]);
});

test('a key column that is widened is followed', async () => {
  const { read, sql } = await withLookup('select name from users where id = $1', {
    schema: 'create table users (id int, name text)',
    watch: [],
  });
  expect(await read('q:3000000000')).toBeUndefined();
  await sql(`alter table users alter id type bigint; insert into users values (3000000000, 'late')`);
  expect(await until(() => read('q:3000000000'))).toBe('late');
});

test("a key is spelled in UTC, but its query runs in the database's time zone", async () => {
  const { read, sql, client } = await withLookup('select $1::timestamptz::date');
  await sql(
    `alter database ${await sql.value('select current_database()')} set TimeZone = 'America/New_York'`,
  );
  const key = 'q:2026-01-01 02:00:00+00';
  expect([await read(key), await client.get(key)]).toEqual(['2025-12-31', '2025-12-31']);
});

test('a key made from a pattern matches it, with values that make the same key', () => {
  for (let seed = 0; seed < 1000; seed++) {
    const random = seeded(seed);
    const pattern = parseKeyPattern(
      random.pick(['{a}', 'k', 'k:{a}', '{a}:k', 'k:{a}::{b}:', ':{a}:{b}k{c}']),
    );
    const key = fillKey(
      pattern,
      pattern.names.map(() => random.text([':', 'k', 'é'], 3)),
    );
    expect(fillKey(pattern, matchKey(pattern, key)), `seed ${seed}`).toBe(key);
  }
  expect(['ab', 'aba', 'xaba'].map((key) => matchKey(parseKeyPattern('ab{x}ba'), key))).toEqual([
    undefined,
    undefined,
    undefined,
  ]);
  expect(() => parseKeyPattern('{a}{b}')).toThrow('need some text between');
});

test('of many patterns, a key goes to the first that it fits', () => {
  const { times, text, pick } = seeded(1);
  const letters = () => text([':', 'k', 'é'], 3);
  for (let round = 0; round < 200; round++) {
    const patterns = times(8, () => parseKeyPattern(letters() + pick(['{a}', 'k', '{a}:', '{a}k{b}'])));
    const list = new PatternList(patterns);
    for (const key of times(20, () => letters() + letters()))
      expect(list.match(key)?.index ?? -1).toBe(patterns.findIndex((pattern) => matchKey(pattern, key)));
  }
});
