// mcdbridge warm
import { expect, test } from 'vitest';
import { LEASE_FLAGS } from '../../src/client/protocol/markers.js';
import { CLI, writeConfig } from '../rig/daemon.js';
import { Process, until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { commandsFor } from '../support/commands.js';
import { bridge, LOOKUP_ROUTES, ownMemcached, ROUTES, sqlSession, stopping } from '../support/fixtures.js';

const MANY = `${ROUTES}; insert into routes select n, 'x' from generate_series(1000, 3999) n`;
/** Takes its snapshot, and then waits for whoever holds advisory lock 7. */
const GATED = [
  { key: 'did:{did}', query: 'select target from routes, pg_advisory_xact_lock_shared(7) where did = $1' },
];

function startWarm(written, ...args: string[]) {
  const warm = stopping(
    new Process(process.execPath, [CLI, 'warm', '--json', '-c', writeConfig(written), ...args]),
  );
  const result = async () => ({ exit: await warm.exited, ...JSON.parse(warm.output) });
  return Object.assign(warm, { result });
}

const blocked = (sql) =>
  until(() => sql.value(`select count(*) > 0 from pg_locks where objid = 7 and not granted`));

test('lists keys through joins, unions and prefixes, and every read then hits', async () => {
  const rig = await automatic(
    `create table teams (id int primary key, name text); insert into teams values (1, 'red'), (2, 'blue');
     create table users (id int primary key, name text); insert into users values (1, 'Ann'), (2, 'b "o", b'), (3, null);
     create table members (team int, who int); insert into members values (1, 1), (2, 2), (2, 3);
     create table rates (tenant int, prefix text, cents int);
     insert into rates values (1, '49', 5), (1, '4930', 6), (1, '4931', 6), (1, '+1', 7), (2, '4930', 8)`,
    [
      {
        key: 'in:{team}:{user}',
        query: `select u.id from teams t join members m on m.team = t.id join users u on u.id = m.who
                where t.name = $1 and u.name = $2`,
      },
      {
        key: 'any:{name}',
        query: 'select id from teams where name = $1 union select id from users where name = $1',
      },
      { key: 'low:{name}', query: 'select id from users where lower(name) = $1' },
      { key: 'teams', query: 'select count(*) from teams' },
      {
        key: 'rate:{tenant}:{number}',
        query: 'select cents from rates where tenant = $1 and prefix = $2',
        longestPrefix: 'rates.prefix',
      },
      { key: 'above:{id}', query: 'select count(*) from users where id > $1' },
    ],
  );
  const { exit, lookups } = await commandsFor(rig.written).json('warm');
  expect(exit).toBe(3);
  expect(lookups.map(({ keys }) => keys)).toEqual([2, 4, 2, 1, 52 + 42, null]);
  expect(lookups.map(({ cached }) => cached)).toEqual([2, 4, 2, 1, 52 + 42, 0]);
  expect(lookups[5].problem).toContain('does not compare {id} to a column');
  const numbers = ['1:4930123', '1:4939', '1:4951234', '1:49', '1:7', '1:+1555', '1:+2', '2:49301', '2:495'];
  const keys = ['in:red:Ann', 'in:blue:b "o", b', 'any:red', 'any:Ann', 'low:ann', 'teams'];
  expect(await rig.missed([...keys, ...numbers.map((number) => `rate:${number}`)])).toEqual([]);
  expect(await rig.read('rate:1:4951234')).toBe('5');
});

test('takes keys from watches, and keeps to the named lookup, the limit and the rate', async () => {
  const other = { key: 'note:{did}', query: 'select did from routes where did = $1', ttl: 60 };
  const { written, memcached } = await bridge({ schema: MANY, lookups: [...LOOKUP_ROUTES, other] });
  const { run } = commandsFor(written);
  const warming = run('warm', 'did:{did}', '--limit', '21', '--rate', '20', '--progress');
  await until(() => memcached.peek('did:100'));
  const firstAt = performance.now();
  const { code, stdout, output } = await warming;
  expect(performance.now() - firstAt).toBeGreaterThan(700);
  expect([code, stdout]).toEqual([0, 'did:{did}: 21 of 21 keys cached\n']);
  expect(output).toContain(`[${'#'.repeat(30)}] 21/21 did:{did}\n`);
  expect(await memcached.ttl('did:100')).toBeCloseTo(300, -2);
  expect([await memcached.peek('did:200'), await memcached.peek('note:100')]).toEqual([undefined, undefined]);
  expect((await run('warm', 'note:{did}', '--limit', '1')).code).toBe(0);
  expect((await run('warm', 'did')).output).toContain('the config has did:{did}, note:{did}');
});

test('a row that changes between its query and its store leaves no stale value', async () => {
  const { written, sql, invalidator, drained, memcached, lookups } = await bridge({ lookups: GATED });
  await invalidator();
  await until(() => lookups.trust.check().then(() => lookups.trust.admitsAll));
  await sql('select pg_advisory_lock(7)');
  const warm = startWarm(written, '--limit', '1');
  await blocked(sql);
  await sql(`update routes set target = 'new' where did = '100'`);
  await drained();
  await sql('select pg_advisory_unlock(7)');
  expect(await warm.result()).toMatchObject({ exit: 3, lookups: [{ cached: 0, notStored: 1 }] });
  expect(await memcached.peek('did:100')).toBeUndefined();
});

test('Ctrl-C leaves no lease', async () => {
  const { written, sql, memcached } = await bridge({ schema: MANY, lookups: GATED });
  await sql('select pg_advisory_lock(7)');
  const warm = startWarm(written);
  await blocked(sql);
  expect((await memcached.peek('did:100'))?.flags).toBe(LEASE_FLAGS);
  warm.signal('SIGINT');
  const sessions = `select count(*) = 0 from pg_stat_activity where application_name = 'mcdbridge warm' and datname = current_database()`;
  await until(() => sql.value(sessions));
  await sql('select pg_advisory_unlock(7)');
  expect(await warm.result()).toMatchObject({ exit: 3, stopped: { cause: 'interrupted' } });
  const first = Array.from({ length: 100 }, (_, at) => `did:${1000 + at}`).join(' ');
  expect(await memcached.raw(`get did:100 ${first}\r\n`)).not.toContain(String(LEASE_FLAGS));
});

test('holds no lock or snapshot, and stops when PostgreSQL goes', async () => {
  const { written, url, memcached } = await bridge({ schema: MANY, lookups: LOOKUP_ROUTES });
  const sql = await sqlSession(url);
  const warm = startWarm(written);
  await until(() => memcached.peek('did:100'));
  const session = `from pg_stat_activity where application_name = 'mcdbridge warm' and datname = current_database()`;
  expect(await sql(`select backend_xmin, state ${session}`)).toEqual([{ backend_xmin: null, state: 'idle' }]);
  await sql(`begin; set local lock_timeout = 500; lock table routes; commit`);
  await sql(`select pg_terminate_backend(pid) ${session}`);
  expect(await warm.result()).toMatchObject({
    exit: 1,
    stopped: { reason: expect.stringContaining('PostgreSQL') },
  });
});

test.each([undefined, 'auto'])('says when the cache is passed over or down (watch: %s)', async (watch) => {
  const lookups = [{ ...LOOKUP_ROUTES[0], watch }];
  const { written, sql, memcached } = await bridge({ schema: MANY, lookups, ...(watch && { watch: [] }) });
  const warm = startWarm(written, '--rate', '100', '--allow-evictions');
  await until(async () => /curr_items \d\d/.test(await memcached.raw('stats\r\n')));
  await memcached.stop();
  expect(await warm.result()).toMatchObject({ exit: 1, complete: false, stopped: { cause: 'outage' } });
  const { json } = commandsFor(written);
  expect(await json('warm')).toMatchObject({ exit: 1, lookups: [{ cached: 0 }] });
  await memcached.start();
  await sql('alter table routes disable trigger user');
  const passedOver = await json('warm');
  expect(passedOver).toMatchObject({ exit: 3, lookups: [{ cached: 0 }] });
  expect(passedOver.lookups[0].problem).toMatch(/passed over.*has been disabled/);
});

test('stops when memcached evicts, unless told otherwise', async () => {
  const small = await ownMemcached({ args: ['-m', '2', '-I', '512k'] });
  const { written } = await bridge({
    schema: MANY,
    lookups: [{ key: 'did:{did}', query: 'select repeat(target, 4000) from routes where did = $1' }],
    cache: { servers: small.address },
  });
  const { json } = commandsFor(written);
  const stopped = await json('warm', '--rate', '100000');
  expect(stopped).toMatchObject({ exit: 3, stopped: { cause: 'evictions' } });
  expect(stopped.lookups[0].cached).toBeLessThan(1500);
  const allowed = await json('warm', '--rate', '100000', '--allow-evictions');
  expect([allowed.stopped, allowed.evictions > 1000]).toEqual([undefined, true]);
});

test('stops when memcached is emptied under it, and fills it straight after a restart', async () => {
  const { written, memcached, missed, sql } = await automatic(MANY, LOOKUP_ROUTES);
  const id = await sql.value('select id from mcd.catalogue');
  const warm = startWarm(written, '--rate', '100');
  await until(() => memcached.peek(`mcdbridge:v:did:100:${id}`));
  await memcached.raw('flush_all\r\n');
  expect(await warm.result()).toMatchObject({
    exit: 1,
    stopped: { reason: expect.stringContaining('flushed') },
  });
  await memcached.stop();
  await memcached.start();
  expect(await commandsFor(written).json('warm', '--limit', '2')).toMatchObject({ exit: 0, complete: true });
  await until(async () => (await missed(['did:200'])).length === 0);
  expect(await missed(['did:100', 'did:1000'])).toEqual([]);
});

test.each([
  ['auto', 'truncate routes'],
  [undefined, 'select mcd.sweep()'],
])('says when what it cached is dropped during the run (watch: %s, by %s)', async (watch, statement) => {
  const gated = { key: 'last', query: 'select 1 from pg_advisory_xact_lock_shared(7)', ttl: 60 };
  const { written, sql, invalidator, drained } = await bridge({
    lookups: [{ ...LOOKUP_ROUTES[0], watch }, gated],
    ...(watch && { watch: [] }),
  });
  await invalidator();
  await sql('select pg_advisory_lock(7)');
  const warm = startWarm(written);
  await blocked(sql);
  await sql(`${statement}; insert into routes values ('100', 'alice') on conflict do nothing`);
  await drained();
  await until(async () => (await sql('select from mcd.sweeps')).length === 0);
  await sql('select pg_advisory_unlock(7)');
  const { exit, lookups } = await warm.result();
  expect([exit, lookups[0]]).toMatchObject([
    3,
    { keys: 2, cached: 0, notStored: 2, problem: expect.stringContaining('2 were dropped again') },
  ]);
});
