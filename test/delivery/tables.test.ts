import { join } from 'node:path';
import { expect, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { createDatabase, startPostgres } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { bridge, ROUTES, sqlSession, stopping } from '../support/fixtures.js';

/** Runs each statement, and compares the keys that it queues. */
async function expectKeys({ sql, takeQueued }, cases: [string, string[]][]) {
  for (const [statement, keys] of cases) {
    await sql(statement);
    expect(await takeQueued(), statement).toEqual(keys);
  }
}

const PARTITIONED = `
  create table routes (did text primary key, target text, note text) partition by range (did);
  create table low (note text, target text, did text not null);
  alter table routes attach partition low for values from ('0') to ('2');
  create table high partition of routes default partition by hash (did);
  create table high_all partition of high for values with (modulus 1, remainder 0);
  insert into routes values ('100', 'alice'), ('200', 'bob')`;

test.each([
  ['a plain', ROUTES],
  ['a partitioned', PARTITIONED],
])('every kind of write to %s table', async (_, schema) => {
  const rig = await bridge({ schema });
  await expectKeys(rig, [
    [`insert into routes values ('300', 'carol')`, ['did:300']],
    [`update routes set target = 'x' where did < '300'`, ['did:100', 'did:200']],
    [`update routes set did = '400' where did = '100'`, ['did:100', 'did:400']],
    [`update routes set target = 'x' where false`, []],
    [
      `insert into routes values ('200'), ('500') on conflict (did) do update set target = 'y'`,
      ['did:200', 'did:500'],
    ],
    [`with gone as (delete from routes where did = '500' returning did) select from gone`, ['did:500']],
    [
      `begin; savepoint s; delete from routes; rollback to s; delete from routes where did = '400'; commit`,
      ['did:400'],
    ],
    [`begin; set constraints all deferred; truncate routes; rollback`, []],
    [`truncate routes`, ['did:200', 'did:300']],
  ]);
  const admin = { ...rig, sql: await sqlSession(rig.adminUrl) };
  const file = join(
    await admin.sql.value('show data_directory'),
    `${await admin.sql.value('select current_database()')}.tsv`,
  );
  await expectKeys(admin, [
    [`copy (values ('1'), ('2')) to '${file}'; copy routes (did) from '${file}'`, ['did:1', 'did:2']],
    [`set session_replication_role = replica; delete from routes where did = '2'`, ['did:2']],
  ]);
});

test.for([
  ['a plain', ROUTES],
  ['a partitioned', PARTITIONED],
])('MERGE into %s table', async ([, schema], { skip }) => {
  const rig = await bridge({ schema });
  skip((await rig.sql.value('show server_version_num')) < 150_000, 'MERGE came with PostgreSQL 15');
  const merge = `merge into routes using (values ('100'), ('200'), ('300')) s (d) on did = d
    when matched and d = '100' then delete when matched then update set target = 'm'
    when not matched then insert (did) values (d)`;
  await expectKeys(rig, [[merge, ['did:100', 'did:200', 'did:300']]]);
});

test('partitions written directly, also ones made later', async () => {
  await expectKeys(await bridge({ schema: PARTITIONED }), [
    [`update low set target = 'x'`, ['did:100']],
    [`update high_all set target = 'x'`, ['did:200']],
    [
      `create table late partition of routes for values from ('8') to ('9'); insert into late values ('800')`,
      ['did:800'],
    ],
    [`truncate low`, ['did:100']],
    [`truncate routes`, ['did:200', 'did:800']],
  ]);
});

test('a watched partition written through its parent, and inheritance', async () => {
  const schema = `${PARTITIONED}; create table parent (id int); create table child () inherits (parent)`;
  const watch = [
    { table: 'low', keys: 'low:{did}' },
    { table: 'parent', keys: 'p:{id}' },
  ];
  await expectKeys(await bridge({ schema, watch }), [
    [`update routes set target = 'x'`, ['low:100']],
    [`insert into child values (1)`, ['p:1']],
    [`update parent set id = 2`, ['p:1', 'p:2']],
  ]);
});

test('cascades', async () => {
  const schema = `${ROUTES}; create table aliases (name text, did text references routes on update cascade on delete cascade);
    insert into aliases values ('a', '100'), ('b', '200')`;
  await expectKeys(await bridge({ schema, watch: [{ table: 'aliases', keys: '{name}@{did}' }] }), [
    [`update routes set did = '101' where did = '100'`, ['a@100', 'a@101']],
    [`delete from routes where did = '101'`, ['a@101']],
    [`truncate routes cascade`, ['b@200']],
  ]);
});

test('odd names, several keys, composite keys and NULLs', async () => {
  const table = `"Tenant A"."Rate's ""$mcd$"" %s"`;
  const schema = `create schema "Tenant A"; create table ${table} ("Prefix" text, "k" int, "order" text, "found" text);
    create table "Plain" (id int)`;
  const keys = [`it's\\$mcd$%s:{Prefix}:{K}`, '{"order"}', '{{{found}}}', 'all'];
  await expectKeys(
    await bridge({
      schema,
      watch: [
        { table, keys },
        { table: 'public.Plain', keys: 'p{id}' },
      ],
    }),
    [
      [`insert into ${table} values ('49', 1, 'o', 'f')`, ['all', "it's\\$mcd$%s:49:1", 'o', '{f}']],
      [`insert into ${table} values ('49', null, '', null)`, ['all']],
      [`truncate ${table}`, ['all', "it's\\$mcd$%s:49:1", 'o', '{f}']],
      [`insert into "Plain" values (1)`, ['p1']],
    ],
  );
});

test.each([
  ['a plain', ROUTES],
  ['a partitioned', PARTITIONED],
])('"columns" on %s table', async (_, schema) => {
  const watch = [
    { table: 'routes', keys: 'did:{did}', columns: ['target', 'extra'] },
    { table: 'public.routes', keys: 'note:{note}' },
  ];
  await expectKeys(await bridge({ schema: `${schema}; alter table routes add extra json`, watch }), [
    [`update routes set note = 'n', target = target`, ['note:n']],
    [`update routes set note = null, target = 'bob'`, ['did:100', 'note:n']],
    [`update routes set target = null where did = '200'`, ['did:200']],
    [`update routes set extra = '{}' where did = '200'`, ['did:200']],
    [`update routes set did = '101' where did = '100'`, ['did:100', 'did:101']],
    [`update routes set target = case when target is null then 'bob' end`, ['did:101', 'did:200']],
  ]);
});

test('"columns" sees two rows of one key trade their values', async () => {
  const schema = `create table oncall (team text, number text, active bool);
    insert into oncall values ('ops', '111', true), ('ops', '222', false), ('dev', '333', false)`;
  const watch = [{ table: 'oncall', keys: 'team:{team}', columns: 'active' }];
  await expectKeys(await bridge({ schema, watch }), [
    [`update oncall set active = (number = '222')`, ['team:ops']],
    [`update oncall set active = (number = '222')`, []],
  ]);
});

test('a trigger is never compiled, whatever its plan is thought to cost', async () => {
  const schema = `create type mood as enum ('fine'); create table t (m mood);
    create function jit(mood) returns text language sql as $$ select current_setting('jit') $$;
    create cast (mood as text) with function jit`;
  await expectKeys(await bridge({ schema, watch: [{ table: 't', keys: '{m}' }] }), [
    [`set jit = on; insert into t values ('fine')`, ['off']],
    [`update t set m = m`, ['off']],
    [`delete from t`, ['off']],
  ]);
});

test("a write of many rows is not compiled, and the writer's own setting of jit is kept", async () => {
  const rig = await bridge();
  await rig.sql(`alter table mcd.outbox alter value set default current_setting('jit')::bytea`);
  await rig.sql(`begin; set local jit = on; update routes set target = 'x'`);
  expect(await rig.sql.value('show jit')).toBe('on');
  expect(await rig.sql(`select distinct encode(value, 'escape') as jit from mcd.outbox`)).toEqual([
    { jit: 'off' },
  ]);
  await rig.sql('rollback');
});

test('a write of one row queues each of its keys once', async () => {
  const schema = `create table t (a text, b text, c text, note text)`;
  const watch = [
    { table: 't', keys: ['{a}', '{b}'], columns: 'c' },
    { table: 'public.t', keys: '{note}' },
  ];
  const rig = await bridge({ schema, watch });
  const cases: [string, string[]][] = [
    [`insert into t values ('x', 'x', null, '')`, ['x']],
    [`update t set note = 'n'`, ['n']],
    [`update t set note = null`, ['n']],
    [`update t set c = null`, []],
    [`update t set b = 'y'`, ['x', 'y']],
    [`update t set a = 'y', b = 'x', note = 'x'`, ['x', 'y']],
    [`update t set a = null, note = null`, ['x', 'y']],
    [`update t set c = 'c'`, ['x']],
    [`update t set c = 'd' where false`, []],
    [`delete from t`, ['x']],
  ];
  for (const [statement, keys] of cases) {
    await rig.sql(statement);
    const rows = await rig.sql(`delete from mcd.outbox returning encode(key, 'escape') as key`);
    expect(rows.map(({ key }) => key).sort(), statement).toEqual(keys);
  }
});

test("an open session follows a partitioned table's columns", async () => {
  const schema = `create table t (id int, did text, e164 text) partition by range (id);
    create table part partition of t default; insert into t values (1, '0100', '+44100')`;
  const rig = await bridge({ schema, watch: [{ table: 't', keys: 'did:{did}' }] });
  await expectKeys(rig, [
    ['update t set id = 2', ['did:0100']],
    [
      'alter table t rename did to old_did; alter table t rename e164 to did; update t set id = 3',
      ['did:+44100'],
    ],
    ['alter table t alter did type varchar(20)', []],
  ]);
  await install(rig.config);
  await expectKeys(rig, [['update t set id = 4', ['did:+44100']]]);
});

test("install renews a partitioned table's trigger after an enum is replaced under its name", async () => {
  const schema = `create type state as enum ('on'); create table t (id int, s state) partition by range (id);
    create table part partition of t default`;
  const rig = await bridge({ schema, watch: [{ table: 't', keys: '{s}' }] });
  await expectKeys(rig, [[`insert into t values (1, 'on')`, ['on']]]);
  await rig.sql(`create type next as enum ('on', 'off'); alter table t alter s type next using s::text::next;
    drop type state; alter type next rename to state`);
  await install(rig.config);
  await expectKeys(rig, [[`insert into t values (2, 'off')`, ['off']]]);
});

test("a key's text does not depend on the writer's settings", async () => {
  const schema = `create table t (at timestamptz, day date, span interval, f float8, b bytea);
    create schema trap; create function trap.convert_to(text, name) returns bytea language sql as $$ select bytea 'x' $$`;
  await expectKeys(await bridge({ schema, watch: [{ table: 't', keys: '{at}|{day}|{span}|{f}|{b}' }] }), [
    [
      `set TimeZone = 'Asia/Tokyo'; set DateStyle = 'German'; set IntervalStyle = iso_8601; set extra_float_digits = -10;
       set bytea_output = escape; set search_path = trap, pg_catalog, public;
       insert into t values ('2026-03-04 05:06:07Z', '2026-03-04', '1 day', 0.123456789, 'a')`,
      ['2026-03-04 05:06:07+00|2026-03-04|1 day|0.123456789|\\x61'],
    ],
  ]);
});

test.each(['LATIN1', 'WIN1252', 'SQL_ASCII'])(
  'a %s database clears the UTF-8 key, and no byte fails a write',
  async (encoding) => {
    const { sql, client, invalidator, drained } = await bridge({ database: `encoding '${encoding}'` });
    await client.set('did:José', 'old');
    await invalidator();
    await sql(`insert into routes values (convert_from('\\x81', '${encoding}')), ('José')`);
    await drained();
    expect(await client.get('did:José')).toBeUndefined();
  },
);

test('a logical-replication subscriber', async () => {
  const postgres = stopping(await startPostgres({ wal_level: 'logical' }));
  const rig = await bridge({ postgresUrl: postgres.url, schema: `${ROUTES}; truncate routes` });
  const source = await createDatabase(postgres.url);
  const publisher = await sqlSession(source.adminUrl);
  await publisher(`${ROUTES}; create publication routes for table routes`);
  await publisher(`select pg_create_logical_replication_slot('routes', 'pgoutput')`);
  const subscriber = await sqlSession(rig.adminUrl);
  await subscriber(
    `create subscription routes connection '${source.adminUrl}' publication routes with (create_slot = false)`,
  );
  await rig.invalidator();

  for (const change of [
    'select',
    `update routes set target = 'x'`,
    `delete from routes where did = '100'`,
    `insert into routes values ('100')`,
    'truncate routes',
  ]) {
    if (change !== 'select') await rig.client.set('did:100', 'old');
    await publisher(change);
    const state = `select string_agg(r::text, '' order by did) from routes r`;
    await until(async () => (await subscriber.value(state)) === (await publisher.value(state)), change);
    await rig.drained();
    expect(await rig.client.get('did:100'), change).toBeUndefined();
  }
});

test('a renamed table goes on working, and a renamed column once install has run', async () => {
  const rig = await bridge();
  await expectKeys(rig, [[`alter table routes rename to numbers; truncate numbers`, ['did:100', 'did:200']]]);
  await rig.sql('alter table numbers rename did to number');
  await expectKeys(rig, [[`insert into numbers values ('0')`, []]]);
  await install({ ...rig.config, watch: [{ table: 'numbers', keys: ['did:{number}'] }] });
  await expectKeys(rig, [[`insert into numbers values ('1')`, ['did:1']]]);
});

test.each([
  ['a plain', ROUTES, ''],
  ['a partitioned', PARTITIONED, ''],
  ['a Latin-1', ROUTES, `encoding 'LATIN1'`],
])("a writer's search_path puts no code into the triggers of %s table", async (_, routes, database) => {
  const trap = (name, types, returns) =>
    `create function trap.${name} (${types}) returns ${returns} language plpgsql as $$ begin raise 'ran ${name}'; end $$;`;
  const schema = `${routes}; create schema trap;
    ${trap('convert_to', 'text, name', 'bytea')} ${trap('joined', 'text, text', 'text')} ${trap('same', 'text, text', 'bool')}
    ${trap('pg_try_advisory_xact_lock_shared', 'int, int', 'bool')} ${trap('pg_identify_object', 'oid, oid, int', 'text')}
    ${trap('convert_to', 'text, text', 'bytea')} ${trap('row_number', '', 'int')}
    create operator trap.|| (function = trap.joined, leftarg = text, rightarg = text);
    create operator trap.= (function = trap.same, leftarg = text, rightarg = text);
    create operator trap.<> (function = trap.same, leftarg = text, rightarg = text);
    create domain trap.text as int; create domain trap.regclass as int`;
  await expectKeys(
    await bridge({ schema, database, watch: [{ table: 'routes', keys: 'did:{did}', columns: 'target' }] }),
    [
      [`create temp table new_rows (did text); set search_path = trap, pg_catalog, public`, []],
      [`insert into routes values ('300')`, ['did:300']],
      [`update routes set target = 'bob'`, ['did:100', 'did:300']],
      [`delete from routes where did like '1%'`, ['did:100']],
      [`truncate routes`, ['did:200', 'did:300']],
    ],
  );
});

test.each([[['note:{note}']], [['a:{note}', 'b:{note}', 'c:{note}', 'd:{note}']]])(
  'the triggers for %j do not run a function with the name of a dropped column',
  async (keys) => {
    const { sql } = await bridge({ watch: [{ table: 'routes', keys }] });
    await sql(`alter table routes drop note;
      create function note(anyelement) returns text language plpgsql as $$ begin raise notice 'run'; return 'x'; end $$`);
    sql.notices.length = 0;
    await sql(
      `insert into routes values ('9', 'x'); update routes set target = 'y'; delete from routes where did = '9'; truncate routes`,
    );
    expect(sql.notices).toEqual([]);
  },
);
