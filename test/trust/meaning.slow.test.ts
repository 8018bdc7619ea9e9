// Migrations that change what a query means.
import { describe, expect, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { queryOnce } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { doubtsOf, roleIn } from '../support/fixtures.js';

const TABLES = `create table t (id int primary key, v text, n int); insert into t values (1, 'Cats', 7), (2, 'Dogs', 8);
  create table u (k int); insert into u values (7)`;

const BODIES = {
  sql: (value: string) => `create function f(int) returns int language sql as $$ select ${value} $$`,
  plpgsql: (value: string) =>
    `create function f(int) returns int language plpgsql as $$ declare r int; begin execute 'select ${value}' into r using $1; return r; end $$`,
};

const MIGRATIONS = [
  [
    'a column under a star',
    '',
    'select * -- all\nfrom t where id = $1',
    'alter table t add more int default 1',
  ],
  [
    'a column that takes over a name',
    '',
    'select exists (select from u where k = n) from t where id = $1',
    'alter table u add n int default 0',
  ],
  [
    'a column of a natural join',
    '',
    'select count(*) from t natural join u where id = $1',
    'alter table u add n int default 0',
  ],
  [
    'an overload that hides a built-in',
    '',
    'select round(n) from t where id = $1',
    `create function round(int) returns int language sql immutable as 'select 0'`,
  ],
  [
    'an operator that hides a built-in',
    `create function joined(text, int) returns text language sql immutable as $$ select 'ours' $$`,
    'select v || n from t where id = $1',
    'create operator || (leftarg = text, rightarg = int, function = joined)',
  ],
  [
    'a text search configuration',
    'create text search configuration ours (copy = english)',
    `select to_tsvector('ours', v) from t where id = $1`,
    'alter text search configuration ours alter mapping for asciiword with simple',
  ],
  [
    "a composite type's field",
    'create type pair as (a int, b int)',
    'select to_json(row(id, n)::pair) from t where id = $1',
    'alter type pair rename attribute a to z',
  ],
  [
    'a table earlier in search_path',
    `create schema early; do $$ begin execute format('alter role %I set search_path = early, public', current_user); end $$`,
    'select v from t where id = $1',
    `create table early.t as select 1 as id, text 'hidden' as v`,
  ],
  [
    "a field of a table's row type",
    '',
    'select to_json(row(n)::u) from t where id = $1',
    'alter table u rename k to z',
  ],
  [
    "an aggregate's step",
    `create function step(int, int) returns int language sql as 'select $1 + $2';
     create aggregate total(int) (sfunc = step, stype = int, initcond = 1)`,
    'select total(n) from t where id = $1',
    `create or replace function step(int, int) returns int language sql as 'select $1 * $2'`,
  ],
  ...Object.entries(BODIES).flatMap(([language, f]) => [
    [
      `a view under a function in ${language}`,
      `create view w as select k from u; ${f('(select k from w)')}`,
      'select f($1)',
      'create or replace view w as select k + 1 as k from u',
    ],
    [
      `a function under a view under a function in ${language}`,
      `create function g() returns int language sql as 'select k from u'; create view w as select g(); ${f('(select g from w)')}`,
      'select f($1)',
      `create or replace function g() returns int language sql as 'select -k from u'`,
    ],
    [
      `an overload that a body in ${language} comes to call`,
      `create function g(bigint) returns int language sql as 'select 1'; ${f('public.g($1)')}`,
      'select f($1)',
      `create function g(int) returns int language sql as 'select 2'`,
    ],
    [
      `a type that a body in ${language} names`,
      `create type pair as (a int, b int); ${f('length(to_json(row($1, 2)::pair)::text)')}`,
      'select f($1)',
      'alter type pair rename attribute a to longer',
    ],
  ]),
].map(([name, setUp, query, migration]) => ({ name, setUp, query, migration }));

describe.each(MIGRATIONS)('$name', ({ setUp, query, migration }) => {
  test('is noticed by a reader alone, and repaired by a daemon', async () => {
    const rig = await automatic(`${TABLES}; ${setUp}`, [
      { key: 'k:{id}', query, reads: query.includes('f($1)') ? { f: ['u'] } : undefined },
    ]);
    const before = await rig.read('k:1');
    expect(await rig.missed(['k:1'])).toEqual([]);
    await rig.running.stop();
    await rig.sql(migration);
    expect(await doubtsOf(rig.reader)).toMatchObject([{ subject: 'lookup k:{id}' }]);
    const after = await rig.read('k:1');
    expect(after).not.toBe(before);
    await rig.invalidator();
    await until(async () => (await rig.missed(['k:1'])).length === 0, 'caching to resume');
    expect([await rig.read('k:1'), await install(rig.config)]).toEqual([after, []]);
  });
});

test.each([
  [
    'another table',
    'select n as k from t order by id desc',
    /has come to read public.t; add that to "reads"/,
  ],
  ['the clock', `select k + (now() > '2000-01-01')::int as k from u`, /reads the clock/],
])('a view under a function that comes to read %s is not repaired', async (_, view, reason) => {
  const { read, sql, log, reader } = await automatic(
    `${TABLES}; create view w as select k from u; ${BODIES.sql('(select k from w limit 1)')}`,
    [{ key: 'k:{id}', query: 'select f($1)', reads: { f: ['u'] } }],
  );
  expect(await read('k:1')).toBe('7');
  await sql(`create or replace view w as ${view}`);
  await until(() => log.lines.some((line) => line.message === 'cannot repair' && reason.test(line.reason)));
  expect([await doubtsOf(reader), await read('k:1')]).toMatchObject([[{ subject: 'lookup k:{id}' }], '8']);
});

test('a view whose owner comes under row security', async () => {
  const rig = await automatic(
    `${TABLES}; alter table t enable row level security; create policy some_rows on t using (id > 1);
     grant select on t to public; create view w as table t; grant select on w to public`,
    [{ key: 'k:{id}', query: 'select v from w where id = $1' }],
  );
  const { role } = await roleIn(rig.adminUrl);
  await rig.running.stop();
  await queryOnce(rig.adminUrl, `alter role ${role} bypassrls; alter view w owner to ${role}`);
  await install(rig.config);
  expect([await doubtsOf(rig.reader), await rig.read('k:1')]).toEqual([[], 'Cats']);
  await queryOnce(rig.adminUrl, `alter role ${role} nobypassrls`);
  expect([await doubtsOf(rig.reader), await rig.read('k:1')]).toMatchObject([
    [{ subject: 'lookup k:{id}' }],
    undefined,
  ]);
});

test('harmless migrations cost no value, with a daemon or without', async () => {
  const rig = await automatic(`${TABLES}; create type mood as enum ('ok'); alter table t add m mood`, [
    { key: 'k:{id}', query: 'select upper(v) || coalesce(m::text, $$$$) from t where id = $1' },
  ]);
  await rig.read('k:1');
  for (const withDaemon of [true, false]) {
    if (!withDaemon) await rig.running.stop();
    const name = `added_${withDaemon}`;
    await rig.sql(`alter table t add ${name} int; create index on t (v); grant select on t to public;
      create function ${name}() returns int language sql as 'select 1'; create schema ${name}; create table ${name}.t ()`);
    await rig.sql(`alter type mood add value '${name}'`);
    expect([await doubtsOf(rig.reader), await rig.missed(['k:1'])]).toEqual([[], []]);
  }
});
