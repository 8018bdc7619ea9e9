import { expect, test } from 'vitest';
import { bridge, ownMemcached } from '../support/fixtures.js';

async function started(options?) {
  const rig = await bridge(options);
  await rig.sql('set search_path = mcd, public');
  await rig.invalidator();
  return rig;
}

test('they act after commit, never after rollback, and return true', async () => {
  const { sql, client, drained } = await started();
  await sql('begin');
  expect(await sql.value(`select memcache_set('a', 'rolled back')`)).toBe(true);
  await sql(`rollback; select memcache_set('b', 'committed')`);
  await drained();
  expect([...(await client.getMany(['a', 'b']))]).toEqual([['b', 'committed']]);
});

test.each([
  [`set('k', 'a'), delete('k')`, undefined, undefined],
  [`delete('k', '5 s'), add('k', 'a')`, 'a', 'a'],
  [`add('k', 'a'), add('k', 'b')`, 'a', 'old'],
  [`replace('k', 'a')`, undefined, 'a'],
  [`add('k', 'a'), replace('k', 'b')`, 'b', 'b'],
  [`replace('k', 'a'), add('k', 'a')`, 'a', 'a'],
  [`set('k', 'a'), flush_all(), replace('k', 'b')`, undefined, undefined],
  [`flush_all(), set('k', 'a')`, 'a', 'a'],
])('%s keeps its order', async (calls, ifAbsent, ifPresent) => {
  const { sql, client, drained } = await started({ servers: 2 });
  for (const expected of [ifAbsent, ifPresent]) {
    await sql(`select ${calls.replace(/\w+\(/g, 'memcache_$&')}`);
    await drained();
    expect(await client.get('k')).toBe(expected);
    await client.set('k', 'old');
  }
});

test('expiry in every form', async () => {
  const { sql, memcached, drained } = await started({ cache: { defaultTtl: 300 } });
  await sql(`select memcache_set('default', 'v'), memcache_set('zero', 'v', interval '0'),
    memcache_add('long', 'v', interval '60 days'), memcache_set('moment', 'v', now() + interval '100 s'),
    memcache_set('past', 'v', now() - interval '1 s'), memcache_set('never', 'v', timestamptz 'infinity')`);
  await drained();
  for (const [key, ttl] of Object.entries({ default: 300, long: 60 * 86_400, moment: 100 })) {
    expect(await memcached.ttl(key)).toBeCloseTo(ttl, -1);
  }
  expect([await memcached.ttl('zero'), await memcached.ttl('never')]).toEqual([-1, -1]);
  expect(await memcached.peek('past')).toBeUndefined();
});

test('keys and values are data, of any size that memcached takes', async () => {
  const { sql, client, drained } = await started();
  const pairs = [
    ['a\r\nflush_all', `it's "\\"`],
    ['é'.repeat(5000), ''],
    ['big', 'x'.repeat(900_000)],
  ];
  for (const pair of pairs) await sql('select memcache_set($1::text, $2::text)', pair);
  await sql(`select memcache_set('bytes', bytea '\\x00ff'), memcache_set(bytea '\\xfffe', 'binary key')`);
  await drained();
  expect([...(await client.getMany(pairs.map(([key]) => key)))]).toEqual(pairs);
  expect(await client.getBuffer('bytes')).toEqual(Buffer.from([0, 255]));
  expect(await client.get(Buffer.from([255, 254]))).toBe('binary key');
  await expect(sql(`select memcache_delete('')`)).rejects.toThrow('key cannot be an empty string');
  expect(await sql.value('select memcache_delete(null)')).toBeNull();
});

test('a value that memcached refuses is reported, its key is deleted, and the rest goes on', async () => {
  const { sql, client, drained, log } = await started();
  await Promise.all([client.set('big', 'old'), client.set('huge', 'old')]);
  await sql(`select memcache_set('big', repeat('x', 2000000)), memcache_set('huge', repeat('x', 40000000)),
    memcache_set('next', 'v')`);
  await drained();
  expect([...(await client.getMany(['big', 'huge', 'next']))]).toEqual([['next', 'v']]);
  expect(log.lines).toContainEqual(
    expect.objectContaining({ key: 'big', error: expect.stringContaining('too large') }),
  );
  expect(sql.notices).toEqual([expect.stringContaining('over the limit of 32 MB')]);
});

test('a flush or a key that memcached will never take does not block the queue', async () => {
  const { address } = await ownMemcached({ args: ['-F'] });
  const { sql, client, drained, log } = await started({ cache: { servers: address, longKeys: 'reject' } });
  await sql(`select memcache_flush_all(), memcache_delete('two words'), memcache_set('next', 'v')`);
  await drained();
  expect(await client.get('next')).toBe('v');
  expect(log.lines.map(({ message }) => message)).toEqual(
    expect.arrayContaining(['memcached refuses a flush', 'skipped a queued key that memcached cannot hold']),
  );
});
