import { describe, expect, test } from 'vitest';
import { Session } from '../../adapters/postgres/connection/session.js';
import { Outbox } from '../../adapters/postgres/delivery/outbox.js';
import { Resolver } from '../../adapters/postgres/delivery/resolver.js';
import { startSqlLink } from '../../adapters/postgres/index.js';
import { agi } from '../rig/agi.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { exchange, freeze } from '../rig/memcached.js';
import { startPostgres } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import {
  bridge,
  closing,
  LOOKUP_ROUTES,
  PATIENT_MS,
  roleIn,
  sqlSession,
  stopping,
} from '../support/fixtures.js';
import { LINK_PASSWORD, linked } from '../support/linked.js';
import { STRICT_KINDS, strict } from '../support/strict.js';

test.each(STRICT_KINDS)(
  'a strict lookup cleared $kind gives no old value with the invalidator stopped, a late commit, or parked work',
  async ({ key, table, write, start }) => {
    const { sql, url, read, missed, running, memcached, drained, log } = await start();
    const late = await sqlSession(url);
    await late(`begin; ${write(1)}`);
    await sql(`update ${table} set n = 9 where id = 2`).then(() => drained());
    expect([await read(key), await missed([key])]).toEqual(['0', []]);
    await running.stop();
    await late('commit');
    expect(await read(key)).toBe('1');

    // The readers reach the server, and the invalidator's deletes do not.
    const db = closing(await Session.open(url, 'parking', PATIENT_MS));
    const outbox = new Outbox(db, 'md5');
    const { batch, entries } = await closing(new Resolver(db, log, {})).read(outbox, true);
    await outbox.acknowledge(batch, [[memcached.address, entries]]);
    expect(await sql('select distinct waiting_for from mcd.backlog')).toEqual([
      { waiting_for: memcached.address },
    ]);
    expect(await read(key)).toBe('1');
  },
);

test('every way of reading is strict, with the active daemon frozen; without PostgreSQL it is 120', async () => {
  const postgres = stopping(await startPostgres());
  const rig = await linked({ postgresUrl: postgres.url, lookups: LOOKUP_ROUTES.map(strict) });
  await rig.running.stop();
  const leader = await rig.daemon({ listen: {} });
  await until(() => leader.logs('is active').length);
  const daemon = await rig.daemon({ listen: { agi: 0, gateway: 0, sql: rig.port } });
  const other = await sqlSession(rig.url);
  const ways = () =>
    Promise.all([
      agi(daemon.port('agi'), 'mcdget,V,did:100').then(({ V }) => V),
      exchange({ port: daemon.port('gateway') }, 'get did:100\r\n').then((reply) => reply.split('\r\n')[1]),
      other.value(
        `select mcd.memcache_get(text 'did:100') || (select value from mcd.memcache_get_multi(array['did:100']))`,
      ),
    ]);
  expect([await ways(), await rig.client.get('did:100')]).toEqual([
    ['alice', 'alice', 'alicealice'],
    'alice',
  ]);
  await freeze(leader);
  await rig.sql(`update routes set target = 'carol'`);
  expect([await ways(), await rig.client.get('did:100')]).toEqual([
    ['carol', 'carol', 'carolcarol'],
    'alice',
  ]);
  await postgres.stop();
  expect((await agi(daemon.port('agi'), 'mcdget,V,did:100')).MCDRESULT).toBe('120');
});

test('a read does not share a question that was put before it began', async () => {
  const { lookups, sql } = await bridge({ lookups: LOOKUP_ROUTES.map(strict) });
  const read = async () => String(await lookups.get(lookups.match('did:100')));
  await read();
  const { deliveries } = lookups.source;
  const ask = deliveries.pendingWork.bind(deliveries);
  let release;
  deliveries.pendingWork = async () => {
    deliveries.pendingWork = ask;
    const answer = await ask();
    await new Promise((resolve) => (release = resolve));
    return answer;
  };
  const early = read();
  await until(() => release);
  await sql(`update routes set target = 'carol'`);
  const late = read();
  release();
  expect([await early, await late]).toEqual(['alice', 'carol']);
});

describe('settled', () => {
  async function everyWay(options = {}) {
    const rig = await bridge(options);
    const anyone = await roleIn(rig.adminUrl);
    const file = writeConfig(rig.written);
    const settled = (seconds) =>
      Promise.all([
        anyone.value(`select mcd.settled('${seconds} s')`),
        rig.lookups.source.settled(seconds * 1000),
        mcdbridge(['wait', '--timeout', `${seconds}`, '-c', file]).then(
          ({ code }) => ({ 0: true, 3: false })[code],
        ),
      ]);
    return { ...rig, settled };
  }

  test('is false while work waits or is parked, and true once it is delivered', async () => {
    const { settled, sql, client, memcached, invalidator } = await everyWay({ cache: { timeoutMs: 3000 } });
    expect(await settled(0)).toEqual([true, true, true]);
    await client.set('did:100', 'old');
    await sql('delete from routes');
    expect(await settled(0)).toEqual([false, false, false]);
    await memcached.freeze();
    await invalidator();
    await until(async () => (await sql('select from mcd.outbox')).length === 0);
    expect(await settled(1)).toEqual([false, false, false]);
    const waiting = settled(20);
    memcached.thaw();
    expect([await waiting, await client.get('did:100')]).toEqual([[true, true, true], undefined]);
  });

  test('is not kept waiting by later commits', async () => {
    const { sql, url, lookups } = await bridge();
    const waiter = await sqlSession(url);
    await sql(`select mcd.memcache_delete('first')`);
    const waiting = Promise.all([waiter.value(`select mcd.settled('20 s')`), lookups.source.settled(20_000)]);
    const polls = `select from pg_stat_activity where datname = current_database() and (wait_event = 'PgSleep' or query like 'select where mcd.is_d%')`;
    await until(async () => (await sql(polls)).length === 2);
    await sql(`select mcd.memcache_delete('later'); insert into mcd.parked (server, op, queued_at) values ('x', 'flush', clock_timestamp());
      delete from mcd.outbox where key = 'first'`);
    expect(await waiting).toEqual([true, true]);
  });

  test.each([
    ['begin; delete from routes', 'has queued work'],
    [
      `begin; create temp table t (); savepoint s; select mcd.memcache_delete('k'); release s`,
      'has queued work',
    ],
    ['begin isolation level repeatable read', 'snapshot'],
  ])('after "%s", says why it cannot answer', async (before, why) => {
    const { sql } = await bridge();
    await sql(before);
    await expect(sql('select mcd.settled()')).rejects.toThrow(why);
  });

  test("answers in a transaction that has written something else, beside others' work", async () => {
    const { sql, url } = await bridge();
    await sql('begin; create temp table t ()');
    await (await sqlSession(url))('delete from routes');
    expect(await sql.value(`select mcd.settled('0')`)).toBe(false);
  });
});

describe("a session's SQL calls", () => {
  test('come after its own committed writes', async () => {
    const { sql } = await linked({ servers: 2, lookups: LOOKUP_ROUTES });
    const wrong = [];
    const check = async (call, expected) => {
      const got = await sql.value(`select ${call}`);
      if (got !== expected) wrong.push(`${call} gave ${got}`);
    };
    for (let n = 0; n < 100; n++) {
      await sql(`select memcache_set('k', '${n}')`);
      await check(n % 2 ? `memcache_get(text 'k')` : `value from memcache_get_multi(array['k'])`, `${n}`);
      await sql(`select memcache_add('n${n}', '10')`);
      await check(`memcache_incr('n${n}')`, '11');
      await sql(n % 10 ? `select memcache_delete('k')` : 'select memcache_flush_all()');
      await check(`memcache_get(text 'k')`, null);
      await sql(`update routes set target = 'v${n}'`);
      await check(`memcache_get(text 'did:100')`, `v${n}`);
    }
    expect([wrong, sql.notices]).toEqual([[], []]);
  });

  test('wait only for their own keys and commits, and not for ever', async () => {
    const { sql, url, client, running, lookups, port } = await linked({ postgres: { linkTimeoutMs: 500 } });
    // A link with no invalidator behind it.
    await running.stop();
    closing(
      await startSqlLink({ address: `${port}`, password: LINK_PASSWORD, services: { client, lookups } }),
    );
    await client.setMany([
      ['k', 'old'],
      ['other', 'kept'],
    ]);
    const get = (session, key) => session.value('select mcd.memcache_get($1::text)', [key]);
    await sql(`begin; select memcache_set('k', 'new')`);
    expect(await get(sql, 'k')).toBe('old');
    await sql('commit');
    expect([await get(sql, 'other'), await get(await sqlSession(url), 'k'), sql.notices]).toEqual([
      'kept',
      'old',
      [],
    ]);
    expect([await get(sql, 'k'), sql.notices]).toEqual([
      null,
      [expect.stringContaining('own writes were not delivered')],
    ]);
  });
});
