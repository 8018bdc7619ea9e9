import { expect, test } from 'vitest';
import { seeded } from '../rig/random.js';
import { ownMemcached, sqlSession } from '../support/fixtures.js';
import { linked } from '../support/linked.js';

const KEYS = ['a', 'b', 'n', 'm', "it's", 'é\\"', 'k'.repeat(249)];
const VALUES = ['', '7', '100', 'text', `"it's" \\ é\r\n`, '9223372036854775000', 'x'.repeat(5000)];

async function sideBySide() {
  const ours = await linked({ servers: 3 });
  const theirServers = await Promise.all([1, 2, 3].map(() => ownMemcached()));
  const theirs = await sqlSession(ours.adminUrl);
  await theirs(`create schema real; create extension pgmemcache schema real; set search_path = real`);
  await theirs('select memcache_server_add($1)', [theirServers.map(({ address }) => address).join()]);
  return { ours, theirs, theirServers };
}

/** A call that both are meant to treat alike. docs/pgmemcache.md lists the others. */
function randomCall(random, verbs) {
  const [key, value, verb] = [random.pick(KEYS), random.pick(VALUES), random.pick(verbs)];
  const expiry = random.pick([
    '',
    `, interval '1000 s'`,
    `, interval '0'`,
    `, interval '2 days'`,
    `, now() + interval '5000 s'`,
    `, now() - interval '1 day'`,
  ]);
  const call = (text, ...values) => [`select memcache_${verb}(${text}) as result`, values];
  const keyOrNull = random.below(30) ? key : random.pick([null, '']);
  if (verb === 'get')
    return random.below(2) ? call('$1::text', keyOrNull) : call('$1::bytea', Buffer.from(key));
  if (verb === 'delete') return call(random.pick(['$1', `$1, interval '0'`]), keyOrNull);
  if (verb === 'flush_all') return random.below(10) ? ['select', []] : call('');
  if (verb === 'incr' || verb === 'decr')
    return random.below(2) ? call('$1', key) : call('$1, $2', key, random.below(2000) - 1000);
  if (verb === 'get_multi') {
    // The extension writes each hit's key over one of those given, so they must be equally long.
    const keys = [...new Set(random.times(4, () => random.pick(KEYS.filter(({ length }) => length === 1))))];
    const type = random.pick(['text', 'bytea']);
    return [
      `select * from memcache_get_multi($1::${type}[]) order by key`,
      [type === 'text' ? keys : keys.map((each) => Buffer.from(each))],
    ];
  }
  if (verb === 'set' && random.below(3) === 0) {
    return random.below(2)
      ? call('$1::bytea, $2::text', Buffer.from(key), value)
      : call('$1::text, $2::bytea', key, Buffer.from(value));
  }
  return call(`$1::text, $2::text${expiry}`, keyOrNull, value);
}

async function expectSameContents(ourServers, theirServers, label) {
  for (const [at, server] of ourServers.entries()) {
    for (const key of KEYS) {
      const [mine, real] = await Promise.all([server.peek(key), theirServers[at].peek(key)]);
      expect(mine, `${label}: ${key}`).toEqual(real);
      if (mine)
        expect(await server.ttl(key), `${label}: ${key}`).toBeCloseTo(await theirServers[at].ttl(key), -1);
    }
  }
}

const outcome = (sql, call) =>
  sql(...call).catch((error) => {
    // The extension raises this when a multi-get finds nothing at all.
    if (error.message.endsWith('memcached_fetch: NOT FOUND')) return [];
    return /empty string|range/.exec(error.message)?.[0] ?? error.message;
  });

test('every function of the extension is there, with the same names, types and strictness', async () => {
  const { theirs } = await sideBySide();
  const signatures = (schema) =>
    theirs.value(`select array_agg(concat_ws(' ', proname, pg_get_function_arguments(oid), pg_get_function_result(oid), proisstrict))
      from pg_proc where pronamespace = '${schema}'::regnamespace`);
  const real = await signatures('real');
  expect(real).toHaveLength(30);
  expect(await signatures('mcd')).toEqual(expect.arrayContaining(real));
});

// On a busy machine the extension itself can fail a plain set. The calls are seeded, so a true difference fails again.
const IF_IT_FAILS = { retry: { count: 1, condition: /memcache_set.*to deeply equal \[ \{ result: false/ } };

test('in immediate mode, random calls give the same results and the same cache', IF_IT_FAILS, async () => {
  const { ours, theirs, theirServers } = await sideBySide();
  await ours.sql(`set mcd.mode = 'immediate'`);
  const verbs = 'set set add replace append prepend get get get_multi delete incr decr flush_all'.split(' ');
  for (let seed = 0; seed < 20; seed++) {
    const random = seeded(seed);
    for (let step = 0; step < 150; step++) {
      const call = randomCall(random, verbs);
      // The extension's multi-get stops at the first empty value.
      const values = call[0].includes('get_multi') ? await ours.client.getMany(call[1][0]) : [];
      if ([...values].some(([, value]) => value === '')) continue;
      expect(await outcome(ours.sql, call), `seed ${seed}: ${JSON.stringify(call).slice(0, 200)}`).toEqual(
        await outcome(theirs, call),
      );
    }
    await expectSameContents(ours.memcacheds, theirServers, `seed ${seed}`);
  }
});

test('queued, they leave the same cache', async () => {
  const { ours, theirs, theirServers } = await sideBySide();
  for (let seed = 0; seed < 20; seed++) {
    const random = seeded(seed);
    for (let step = 0; step < 20; step++) {
      const call = randomCall(random, ['set', 'add', 'replace', 'delete', 'flush_all']);
      await Promise.all([outcome(ours.sql, call), outcome(theirs, call)]);
      await ours.drained();
    }
    await expectSameContents(ours.memcacheds, theirServers, `seed ${seed}`);
  }
});
