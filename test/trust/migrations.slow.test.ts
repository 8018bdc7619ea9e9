// Migrations by someone who has forgotten that mcdbridge is installed.
import { describe, expect, test } from 'vitest';
import { install, PostgresLookupSource, uninstall } from '../../adapters/postgres/index.js';
import { routerOf } from '../../src/client/router.js';
import { Lookups } from '../../src/index.js';
import { Trust } from '../../src/trust/trust.js';
import { agi } from '../rig/agi.js';
import { until } from '../rig/process.js';
import {
  bridge,
  closing,
  doubtsOf,
  LOOKUP_ROUTES,
  recordingLog,
  roleIn,
  sqlSession,
  stopping,
} from '../support/fixtures.js';
import { routing } from '../support/routing.js';

const PLAIN = `create table routes (did text primary key, target text, note text, next text);
  insert into routes values ('100', 'old', null, 'new')`;
const PARTITIONED = `create table routes (did text primary key, target text, note text, next text) partition by range (did);
  create table low partition of routes for values from ('0') to ('2');
  insert into routes values ('100', 'old', null, 'new')`;
const UPDATE = `update routes set target = 'new'`;
const COPY = `create table copy (like routes including all); insert into copy values ('100', 'new')`;

/** A program that embeds lookups, with an invalidator beside it. */
async function embedded(schema, options = {}) {
  const rig = await bridge({ schema, lookups: LOOKUP_ROUTES, ...options });
  const lookups = new Lookups(rig.client, rig.lookups.source, rig.config.lookups, { log: recordingLog() });
  const read = async (key = 'did:100') => (await lookups.get(lookups.match(key)))?.toString();
  const doubts = () => doubtsOf(lookups);
  const invalidator = await rig.invalidator();
  const caching = (value, key = 'did:100') =>
    until(
      async () => (await read(key)) === value && (await rig.client.get(key)) === value,
      `${value} to be cached`,
    );
  return { ...rig, read, doubts, caching, running: invalidator };
}

describe.each([
  [
    'a copy swapped in',
    PLAIN,
    `${COPY}; alter table routes rename to before; alter table copy rename to routes`,
    'replaced',
  ],
  ['a table dropped and made again', PLAIN, `drop table routes; ${PLAIN.replace('old', 'new')}`, 'replaced'],
  [
    'a trigger disabled for a moment',
    PLAIN,
    `alter table routes disable trigger user; ${UPDATE}; alter table routes enable trigger user`,
    'a trigger on',
  ],
  [
    "a partition's trigger disabled for a moment",
    PARTITIONED,
    `do $$ declare name text := (select tgname from pg_trigger where tgrelid = 'low'::regclass and tgname like '%row'); begin
     execute 'alter table low disable trigger ' || name; ${UPDATE}; execute 'alter table low enable always trigger ' || name; end $$`,
    'a trigger on',
  ],
  [
    'a key column renamed for a moment',
    PLAIN,
    `alter table routes rename did to x; ${UPDATE}; alter table routes rename x to did`,
    'column did of',
  ],
  ['a rewrite', PLAIN, `alter table routes alter target type text using next`, 'rewritten'],
  [
    'a rewrite of a column with a default',
    `${PLAIN}; alter table routes alter target set default 'x'`,
    `alter table routes alter target type text using next`,
    'rewritten',
  ],
  [
    'a rewrite of partitions',
    PARTITIONED,
    `alter table routes alter target type text using next`,
    'rewritten',
  ],
  [
    'another column put in the place of one that is read',
    PLAIN,
    `alter table routes drop target; alter table routes rename next to target`,
    'column target of',
  ],
  [
    'a partition exchanged',
    PARTITIONED,
    `${COPY}; alter table routes detach partition low; alter table routes attach partition copy default`,
    'a partition',
  ],
  [
    'a partition changed while it was detached',
    PARTITIONED,
    `alter table routes detach partition low; update low set target = 'new'; alter table routes attach partition low default`,
    'a partition',
  ],
  [
    'a table that becomes a partition',
    PLAIN,
    `create table parent (like routes) partition by range (did); alter table parent attach partition routes default; update parent set target = 'new'`,
    'a partition',
  ],
  [
    'a child table',
    PLAIN,
    `create table child () inherits (routes); with gone as (delete from only routes) select; insert into child values ('100', 'old'); alter table child rename to other; update other set target = 'new'`,
    'a partition',
  ],
])('%s', (_, schema, migration, cause) => {
  test('is passed over until install has mended it', async () => {
    const { sql, read, doubts, caching, config, drained } = await embedded(schema);
    await caching('old');
    await sql(migration);
    await until(async () => (await read()) === 'new', 'the new value', 5000);
    const expected = {
      reason: expect.stringMatching(`routes.*${cause}|${cause}.*routes`),
      remedy: expect.stringContaining('mcdbridge install'),
    };
    expect(await doubts()).toContainEqual(expect.objectContaining(expected));
    await install(config);
    expect(await read()).toBe('new');
    await until(async () => (await doubts()).length === 0);
    await caching('new');
    await sql(`update routes set target = 'newer'`).then(() => drained());
    expect([await read(), await install(config)]).toEqual(['newer', []]);
  });
});

test.each([
  [
    'a replaced view',
    'create view v as select did, target from routes',
    'select target from v where did = $1',
    'create or replace view v as select did, next as target from routes',
  ],
  [
    'a replaced function',
    `create function f(a text, b text) returns text language sql as 'select a'`,
    'select f(target, next) from routes where did = $1',
    `create or replace function f(a text, b text) returns text language sql as 'select b'`,
  ],
  [
    'a renamed label',
    `create type e as enum ('old'); alter table routes alter target type e using target::e`,
    'select target from routes where did = $1',
    `alter type e rename value 'old' to 'new'`,
  ],
  [
    'a renamed label under a domain',
    `create type e as enum ('old'); create domain d as e; alter table routes alter target type d using target::d`,
    'select target from routes where did = $1',
    `alter type e rename value 'old' to 'new'`,
  ],
  [
    "a view's columns that trade names",
    'create view v as select did, target, next from routes',
    'select target from v where did = $1',
    'alter view v rename target to was; alter view v rename next to target',
  ],
  [
    'a column added under a star',
    '',
    `select replace(replace(right(r::text, 4), 'new)', 'old'), ',42)', 'new') from (select * from routes where did = $1) r`,
    'alter table routes add answer int default 42',
  ],
])('%s is noticed', async (_, more, query, migration) => {
  const { sql, read, caching, config } = await embedded(`${PLAIN}; ${more}`, {
    lookups: [{ key: 'did:{did}', query }],
  });
  await caching('old');
  await sql(migration);
  await until(async () => (await read()) === 'new', 'the new value', 5000);
  await install(config);
  await caching('new');
});

test.each([
  ['a plain', PLAIN],
  ['a partitioned', PARTITIONED],
])('harmless migrations of %s table raise no doubt', async (_, schema) => {
  const { sql, doubts, config } = await embedded(schema);
  const absorbed = async () =>
    (await sql('select from mcd.changed_facts() where state is not null')).length === 0;
  for (const migration of [
    `alter table routes add extra int default 1, alter target set default 'x', alter target set not null`,
    'vacuum full routes',
    'create index on routes (target); analyze routes; grant select on routes to public',
    'alter table routes rename note to remark',
    'truncate routes',
    'vacuum (full, freeze)',
  ]) {
    await sql(migration);
    expect(await doubts(), migration).toEqual([]);
    await until(absorbed);
  }
  expect(await install(config)).toEqual([]);
});

describe.each([
  ['a plain', `create table t (part int, id int, x text)`],
  [
    'a partitioned',
    `create table t (part int, id int, x text) partition by range (part); create table p partition of t default`,
  ],
])('no write to %s table fails', (_, schema) => {
  test.each([
    'rename id to number',
    'drop id',
    'drop x',
    'alter id type bigint',
    'alter id type text',
    'alter x type int using 0',
  ])('after %s', async (migration) => {
    const { sql, url } = await bridge({ schema, watch: [{ table: 't', keys: 'k:{id}', columns: 'x' }] });
    const writes = `insert into t (part) values (1), (2); update t set part = 3; delete from t where part = 3; insert into t (part) values (4); truncate t; select 1`;
    await sql(writes);
    await (await sqlSession(url))(`alter table t ${migration}`);
    expect([await sql.value(writes), await (await sqlSession(url)).value(writes)]).toEqual([1, 1]);
  });
});

test('no write fails after the table is given to another owner', async () => {
  const { adminUrl } = await bridge();
  const owner = await roleIn(adminUrl);
  await (await sqlSession(adminUrl))(`alter table routes owner to ${owner.role}`);
  expect(
    await owner.value(`update routes set target = 'x'; truncate routes; select count(*)::int from routes`),
  ).toBe(0);
});

test('a partition that comes and goes between two audits leaves nothing in the cache', async () => {
  const { sql, read, caching, running } = await embedded(PARTITIONED);
  await caching('old');
  await running.stop();
  await sql(`create table high partition of routes default; insert into high values ('900', 'passing')`);
  expect(await read('did:900')).toBe('passing');
  await sql('drop table high');
  expect(await read('did:900')).toBeUndefined();
});

test('a change that is undone again stays in doubt', async () => {
  const { sql, doubts } = await embedded(`${PLAIN}; create view v as select did, target from routes`, {
    lookups: [{ key: 'did:{did}', query: 'select target from v where did = $1' }],
  });
  await sql('create or replace view v as select did, next as target from routes');
  await until(async () => (await sql('select from mcd.seals where broken is not null')).length);
  await sql('create or replace view v as select did, target from routes');
  expect(await doubts()).toMatchObject([{ reason: 'public.v has been redefined' }]);
});

test('only the lookups concerned are passed over, also for a role with no grant on schema mcd', async () => {
  const lookups = [...LOOKUP_ROUTES, { key: 'name:{id}', query: 'select name from names where id = $1' }];
  const { sql, caching, doubts, adminUrl } = await embedded(
    `${PLAIN}; create table names as select 1 as id, text 'x' as name`,
    {
      lookups,
      watch: [
        { table: 'routes', keys: 'did:{did}' },
        { table: 'names', keys: 'name:{id}' },
      ],
    },
  );
  await sql('alter table routes disable trigger user');
  expect(await doubts()).toMatchObject([{ subject: 'table public.routes', patterns: ['did:{did}'] }]);
  await caching('x', 'name:1');
  expect(JSON.stringify(await (await roleIn(adminUrl)).value('select mcd.audit_database()'))).toContain(
    'a trigger on',
  );
});

test('the log, /readyz, status and a metric name the table and the remedy', async () => {
  const { start, sql, route } = await routing();
  const daemon = await start();
  await daemon.targets();
  await sql('alter table routes disable trigger user');
  await route('second');
  await until(() => daemon.logs('passing the cache over').length, 'the warning', 5000);
  const said = expect.stringMatching(/public.routes.*mcdbridge install/);
  expect([
    await daemon.targets(),
    daemon.output,
    await daemon.page('/readyz'),
    await daemon.page('/metrics'),
    await daemon.cli('status'),
  ]).toMatchObject([['second'], said, [503, said], [200, said], { code: 3, stdout: said }]);
  expect((await daemon.cli('install')).code).toBe(0);
  await daemon.trusting();
  expect(await daemon.targets()).toEqual(['second']);
});

test.each([
  ['was installed', LOOKUP_ROUTES],
  ['was added with no install', []],
])('a lookup that %s is edited, while a daemon still has the old query', async (_, installed) => {
  const { start, client } = await routing({ lookups: installed });
  const [old, edited] = [await start({ lookups: LOOKUP_ROUTES }), await start({ lookups: LOOKUP_ROUTES })];
  expect([await old.targets(), await client.get('did:1')]).toEqual([['first'], 'first']);
  await edited.reload({
    lookups: [{ key: 'did:{number}', query: 'select upper(target) from routes where did = $1' }],
  });
  expect([await edited.targets(), (await edited.cli('status')).code]).toEqual([['FIRST'], 3]);
  await edited.cli('install');
  await until(async () => {
    expect([await old.targets(), await edited.targets()]).toEqual([['first'], ['FIRST']]);
    return (await client.get('did:1')) === 'FIRST';
  });
  expect([await old.targets(), await edited.targets(), (await old.page('/readyz'))[0]]).toEqual([
    ['first'],
    ['FIRST'],
    503,
  ]);
});

test('a watch that is in the config but not installed, and an uninstall', async () => {
  const { start, route, sql } = await routing({ watch: [] });
  const daemon = await start({ watch: [{ table: 'routes', keys: 'did:{did}' }] });
  await daemon.targets();
  await route('second');
  expect(await daemon.targets()).toEqual(['second']);
  await daemon.cli('install');
  await daemon.trusting();
  await daemon.targets();
  await daemon.cli('uninstall');
  await sql(`update routes set target = 'third'`);
  await until(async () => (await daemon.targets()).join() === 'third', 'the new value', 5000);
  await daemon.cli('install');
  await daemon.trusting();
  expect(await daemon.targets()).toEqual(['third']);
});

test.for([
  ['a plain', ''],
  ['a partitioned', 'partition by range (n); create table p partition of t default'],
])('virtual generated columns of %s table', async ([, partitioning], { skip }) => {
  const { sql, config, takeQueued } = await bridge({ watch: [] });
  skip((await sql.value('show server_version_num')) < 180_000, 'they came with PostgreSQL 18');
  await sql(`create table t (n int, "Raw" text, did varchar(9) generated always as ('+' || "Raw"),
    twice int generated always as (n * 2), other int) ${partitioning}`);
  await install({ ...config, watch: [{ table: 't', keys: ['did:{did}'], columns: ['twice'] }] });
  for (const [write, keys] of [
    [`insert into t values (1, '49')`, ['did:+49']],
    ['update t set other = 1', []],
    ['update t set n = 2', ['did:+49']],
    [`update t set "Raw" = '44'`, ['did:+44', 'did:+49']],
    [`delete from t; insert into t values (1, '1')`, ['did:+1', 'did:+44']],
    ['truncate t', ['did:+1']],
    [`alter table t rename "Raw" to raw; insert into t values (1, '2')`, []],
  ])
    expect(await sql(write).then(takeQueued), write).toEqual(keys);
});

test('a rewrite of a column that was added after install', async () => {
  const { sql, doubts } = await embedded(PLAIN, { lookups: [] });
  await sql('alter table routes add later text');
  await until(async () => (await sql(`select from mcd.sealed_facts where topic = 'rewrite'`)).length === 5);
  await sql(`alter table routes alter later type text using 'x'`);
  expect(await doubts()).toMatchObject([{ reason: 'public.routes has been rewritten' }]);
});

test('a new lookup that takes keys from an older one gets none of its values', async () => {
  const { start } = await routing();
  const daemon = await start();
  await daemon.targets();
  await daemon.reload({
    lookups: [{ key: 'did:1{x}', query: `select 'own' where $1 <> '?'` }, ...LOOKUP_ROUTES],
  });
  expect((await agi(daemon.port('agi'), 'mcdget,V,did:12')).V).toBe('own');
  await daemon.cli('install');
  await daemon.trusting();
  expect((await agi(daemon.port('agi'), 'mcdget,V,did:12')).V).toBe('own');
});

test.each([
  [
    'under row security',
    `alter table routes enable row level security, force row level security; create policy own on routes using (note = current_setting('app.tenant')); truncate routes`,
  ],
  ['on an old snapshot', 'begin isolation level repeatable read; truncate routes; commit'],
])('a TRUNCATE %s succeeds, and has the keys swept', async (_, statement) => {
  const { sql, client, invalidator } = await bridge();
  await client.set('did:unseen', 'old');
  await sql(statement);
  await invalidator();
  await until(async () => (await client.get('did:unseen')) === undefined);
});

test('no write fails in a session that changes its search_path after a key column is retyped', async () => {
  const schema =
    'create table t (part int, id int) partition by range (part); create table p partition of t default; insert into t values (1, 1)';
  const { sql } = await bridge({ schema, watch: [{ table: 't', keys: 'k:{id}' }] });
  await sql('update t set part = 2');
  await sql('alter table t alter id type bigint');
  await sql('set search_path = public, pg_temp; insert into t values (1, 2); reset search_path');
  expect(await sql('update t set part = 3 returning id')).toHaveLength(2);
});

test('an audit that waits for a lock is a doubt, not an outage', async () => {
  const { url, doubts, running } = await embedded(PLAIN);
  await running.stop();
  await (await sqlSession(url))('begin; lock mcd.history');
  await until(async () => (await doubts()).some(({ reason }) => reason.includes('lock timeout')));
});

test('a reader whose audit is from just before the first stamp of a new install does not trust the old values', async () => {
  const { config, client, invalidator } = await bridge({ lookups: LOOKUP_ROUTES });
  const source = closing(new PostgresLookupSource(config.postgres));
  const reader = { lookups: config.lookups, rules: routerOf(client).rules };
  const stampedBy = async () => {
    const running = await invalidator();
    await until(() => running.state === 'active');
    await running.stop();
  };
  await stampedBy();
  await uninstall(config);
  await install(config);
  await stampedBy();
  const audit = await source.audit(reader);
  const unstamped = Object.fromEntries(Object.keys(audit.servers).map((name) => [name, {}]));
  const early = { audit: async () => ({ ...audit, doubts: [], servers: unstamped }) };
  const trust = stopping(new Trust(routerOf(client), early, reader, recordingLog()));
  expect(await trust.admits('did:100')).toBe(false);
});
