import { describe, expect, test } from 'vitest';
import { UnseenIds } from '../../adapters/postgres/delivery/unseen-ids.js';
import { freeze } from '../rig/memcached.js';
import { changeUrl, queryOnce, startPostgres } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { seeded } from '../rig/random.js';
import { bridge, clientOf, closing, sqlSession, stopping } from '../support/fixtures.js';

const range = (count) => Array.from({ length: count }, (_, at) => at + 1);
const gone = (client, key) =>
  until(async () => (await client.get(key)) === undefined, `${key} to be cleared`);
const active = (daemon) => until(() => daemon.logs('this invalidator is active').length);

async function proxyToPostgres(url, options) {
  const proxy = closing(await startProxy(Number(new URL(url).port), options));
  return { ...proxy, url: changeUrl(url, { port: String(proxy.port) }) };
}

async function cacheRoutes({ sql, client }, count) {
  const keys = range(count).map((n) => `did:n${n}`);
  for (let at = 0; at < count; at += 5000)
    await Promise.all(keys.slice(at, at + 5000).map((key) => client.set(key, 'old')));
  await sql(`insert into routes select 'n' || n from generate_series(1, ${count}) n`);
  return keys;
}

test('the daemon is killed mid-batch', async () => {
  const rig = await bridge();
  const keys = await cacheRoutes(rig, 20_000);
  const proxy = closing(await startProxy(rig.memcached.port));
  proxy.holdFrom(/md did:n1500/);
  const doomed = await rig.daemon({ cache: { servers: proxy.address } });
  await until(proxy.holding);
  await doomed.stop('SIGKILL');
  expect((await rig.client.getMany(keys)).size).toBeGreaterThan(0);
  await rig.daemon();
  await rig.drained();
  expect((await rig.client.getMany(keys)).size).toBe(0);
});

test('more is queued than a slow network carries within one deadline', async () => {
  const { url, sql, client, invalidator, drained, config, log } = await bridge();
  const proxy = await proxyToPostgres(url, { replyBytesPerMs: 2000 });
  const values = range(7).map((seed) => seeded(seed).bytes(Math.min(seed * 250_000, 1_000_000)));
  for (const [at, value] of values.entries())
    await sql('select mcd.memcache_set($1::text, $2::bytea)', [at, value]);
  await invalidator({ postgres: { ...config.postgres, url: proxy.url } });
  await drained(50_000);
  for (const [at, value] of values.entries())
    expect((await client.getBuffer(String(at)))?.equals(value)).toBe(true);
  expect(log.lines.filter(({ error }) => error)).toEqual([]);
});

test('a large value that was parked arrives whole', async () => {
  const { sql, client, memcached, invalidator, drained } = await bridge();
  const value = seeded(1).bytes(1_000_000);
  await memcached.stop();
  await sql(`select mcd.memcache_set('k', $1::bytea)`, [value]);
  const first = await invalidator();
  await until(async () => (await sql('select from mcd.parked')).length);
  await first.stop();
  await memcached.start();
  await invalidator();
  await drained();
  expect((await client.getBuffer('k'))?.equals(value)).toBe(true);
});

test('PostgreSQL is down for 10 s', async () => {
  const postgres = stopping(await startPostgres());
  const { client, daemon, url } = await bridge({ postgresUrl: postgres.url });
  const running = await daemon();
  await active(running);
  await client.set('did:100', 'old');
  await postgres.stop();
  const backAt = performance.now() + 10_000;
  await until(() => performance.now() > backAt, 'the outage to have lasted');
  await postgres.start();
  await queryOnce(url, `update routes set target = 'new'`);
  await gone(client, 'did:100');
  expect(running.alive).toBe(true);
});

test.each(['listener', 'invalidator'])("the %s's backend is terminated", async (purpose) => {
  const { client, sql, daemon } = await bridge();
  await active(await daemon());
  await client.set('did:100', 'old');
  const ended = await sql(`select pg_terminate_backend(pid) from pg_stat_activity
    where datname = current_database() and application_name like 'mcdbridge ${purpose}%'`);
  expect(ended).toHaveLength(1);
  await sql(`update routes set target = 'new'`);
  await gone(client, 'did:100');
});

test('the connection to PostgreSQL goes silent', async () => {
  const { client, sql, url, daemon } = await bridge();
  const proxy = await proxyToPostgres(url);
  await active(await daemon({ postgres: { url: proxy.url } }));
  await client.set('did:100', 'old');
  proxy.silence();
  await sql(`update routes set target = 'new'`);
  await gone(client, 'did:100');
});

describe.each([
  ['the election', /pg_try_advisory_lock/],
  ["the listener's login", /mcdbridge listener/],
  ['LISTEN', /LISTEN/],
  ['the look at parked work', /with recursive servers/],
  ['the first read', /unseen/],
])('the network stalls at %s', (_, pattern) => {
  async function stalled() {
    const rig = await bridge();
    const proxy = await proxyToPostgres(rig.url);
    proxy.holdFrom(pattern);
    const invalidator = await rig.invalidator({ postgres: { ...rig.config.postgres, url: proxy.url } });
    await until(proxy.holding);
    return { ...rig, invalidator };
  }

  test('the invalidator starts over', async () => {
    const { client, sql } = await stalled();
    await client.set('did:100', 'old');
    await sql(`update routes set target = 'new'`);
    await gone(client, 'did:100');
  });

  test('it can be stopped', async () => {
    const { invalidator } = await stalled();
    await invalidator.stop();
    expect(invalidator.state).toBe('stopped');
  });
});

test.each(['frozen', 'dead'])('one memcached of three is %s', async (fault) => {
  const rig = await bridge({ servers: 3, cache: { timeoutMs: 120_000 } });
  const { client, sql, memcacheds } = rig;
  const [broken, ...healthy] = memcacheds;
  const keys = await cacheRoutes(rig, 30_000);
  const waiting = keys.filter((key) => client.serverFor(key) === broken.address);
  const others = keys.filter((key) => client.serverFor(key) !== broken.address);
  // Copies on the wrong servers show whether any of the waiting work is sent there.
  const decoys = healthy.map(({ address }) => clientOf({ servers: address }));
  for (const decoy of decoys) await decoy.setMany(waiting.map((key) => [key, 'decoy']));
  await (fault === 'frozen' ? broken.freeze() : broken.stop());
  await sql(`select mcd.memcache_set('${waiting[0]}', 'first'), mcd.memcache_set('${others[0]}', 'first')`);

  // With a timeout of two minutes, waiting for the broken server even once would fail this test.
  const first = await rig.daemon();
  await until(async () => (await client.get(others[0])) === 'first');
  await until(async () => (await rig.backlog()) === waiting.length + 1);
  expect([...(await client.getMany(others)).keys()]).toEqual([others[0]]);
  for (const decoy of decoys) expect((await decoy.getMany(waiting)).size).toBe(waiting.length);

  await first.stop('SIGKILL');
  await rig.daemon();
  await sql(`select mcd.memcache_set('${waiting[0]}', 'second'), mcd.memcache_delete('${others[0]}')`);
  await gone(client, others[0]);
  await (fault === 'frozen' ? broken.thaw() : broken.start());
  await rig.drained();
  expect([...(await client.getMany(keys))]).toEqual([[waiting[0], 'second']]);
});

test('a transaction commits after many later ones, and one rolls back to a savepoint', async () => {
  const { client, sql, url, invalidator, drained } = await bridge();
  await invalidator();
  await Promise.all([client.set('did:100', 'old'), client.set('did:200', 'kept')]);
  const late = await sqlSession(url);
  await late(`begin; savepoint a; delete from routes where did = '200'; rollback to a;
    savepoint b; update routes set target = 'new' where did = '100'; release b`);
  for (const n of range(20)) await sql(`insert into routes values ('n${n}')`).then(() => drained());
  expect(await client.get('did:100')).toBe('old');
  await late('commit');
  await gone(client, 'did:100');
  expect(await client.get('did:200')).toBe('kept');
});

test('writers notify only an invalidator that sleeps', async () => {
  const { sql, url, invalidator } = await bridge();
  const listener = await sqlSession(url);
  let heard = 0;
  listener.connection.on('notification', () => heard++);
  await listener('listen mcd_outbox');
  await sql(`update routes set target = 'a'`);
  await listener('select');
  expect(heard).toBe(0);
  await invalidator();
  await until(
    async () =>
      (
        await sql(`select from pg_locks where locktype = 'advisory' and objid = 2 and mode = 'ExclusiveLock'
    and database = (select oid from pg_database where datname = current_database())`)
      ).length,
  );
  await sql(`update routes set target = 'b'`);
  await until(() => heard === 1);
});

test('a prepared transaction does not fail', async () => {
  const postgres = stopping(await startPostgres({ max_prepared_transactions: 2 }));
  const { client, sql, invalidator } = await bridge({ postgresUrl: postgres.url });
  await invalidator();
  await until(
    async () =>
      (
        await sql(
          `select from pg_stat_activity where query like '%try_advisory_lock(%, 2)%' and pid <> pg_backend_pid()`,
        )
      ).length,
  );
  await client.set('did:100', 'old');
  await sql(`begin; update routes set target = 'new'; prepare transaction 'two-phase'`);
  await sql(`commit prepared 'two-phase'`);
  await gone(client, 'did:100');
});

test.each(['killed', 'frozen'])(
  'the active one of two daemons is %s, and the other takes over',
  async (fault) => {
    const { client, sql, daemon } = await bridge();
    const first = await daemon();
    await active(first);
    const second = await daemon();
    await until(() => second.logs('standing by').length);
    await client.set('did:100', 'old');
    await (fault === 'killed' ? first.stop('SIGKILL') : freeze(first));
    await sql(`update routes set target = 'new'`);
    await until(() => second.logs('this invalidator is active').length, 'the takeover', 5000);
    await gone(client, 'did:100');
  },
);

test.each([
  ['as it reads the token', /ms k 0 ME/],
  ['as it stores', /ms k 3 .*C\d+/],
])('a daemon deposed %s cannot put an older value over a newer', async (_, moment) => {
  const { client, sql, memcached, daemon, drained } = await bridge();
  const proxy = closing(await startProxy(memcached.port));
  const cache = { servers: proxy.address, timeoutMs: 60_000 };
  const deposed = await daemon({ cache });
  await active(deposed);
  await daemon({ cache });
  proxy.holdFrom(moment);
  await sql(`select mcd.memcache_set('k', 'old')`);
  await until(proxy.holding);
  await freeze(deposed);
  await sql(`select mcd.memcache_set('k', 'new')`);
  await drained();
  proxy.release();
  deposed.signal('SIGCONT');
  await until(() => deposed.logs('standing by').length);
  await deposed.stop('SIGTERM');
  expect(await client.get('k')).toBe('new');
});

test('the outbox does not bloat under steady load', async () => {
  // Its own server, because any open transaction in the cluster would hold vacuum back.
  const postgres = stopping(await startPostgres({ autovacuum: 'off' }));
  const { sql, invalidator, drained } = await bridge({ postgresUrl: postgres.url });
  await invalidator();
  const sizes = [];
  for (const round of range(4)) {
    await sql(`select count(mcd.memcache_delete('k' || n)) from generate_series(1, 25000) n`);
    await drained();
    await until(
      async () => (await sql.value(`select pg_stat_get_vacuum_count('mcd.outbox'::regclass)`)) >= round,
    );
    sizes.push(Number(await sql.value(`select pg_relation_size('mcd.outbox')`)));
  }
  expect(Math.max(...sizes)).toBeLessThan(25_000 * 100);
});

test('no id is missed, however transactions overlap, and the gaps close again', () => {
  for (let seed = 0; seed < 200; seed++) {
    const random = seeded(seed);
    const unseen = new UnseenIds();
    const running = new Map();
    let [committed, nextId, nextXid] = [[], 1, 1n];
    const finish = (xid, commit) => {
      if (commit) committed.push(...running.get(xid));
      running.delete(xid);
    };
    const drain = (meanwhile = () => {}) => {
      const ids = committed
        .filter((id) => unseen.includes(id))
        .sort((a, b) => a - b)
        .slice(0, 4);
      meanwhile();
      if (ids.length === 0) return;
      committed = committed.filter((id) => !ids.includes(id));
      const xid = nextXid++;
      unseen.remove(ids, ids.length < 4, { xid, oldestRunning: [...running.keys()][0] ?? xid });
    };
    const write = () => {
      const xid = running.size > 0 && random.below(3) > 0 ? random.pick([...running.keys()]) : nextXid++;
      running.set(xid, [...(running.get(xid) ?? []), nextId++]);
      if (random.below(2)) finish(xid, random.below(5) > 0);
    };
    for (let step = 0; step < 200; step++) random.below(4) ? write() : drain(write);
    for (const xid of [...running.keys()]) finish(xid, true);
    for (let round = 0; round < 100; round++) drain(() => round < 90 && committed.push(nextId++));
    expect([committed, unseen.ranges()[0].length], `seed ${seed}`).toEqual([[], 1]);
  }
});
