import { expect, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { validate } from '../../src/config/fields.js';
import { configSchema } from '../../src/config/schema.js';
import { agi } from '../rig/agi.js';
import { changeUrl, queryOnce } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { automatic } from '../support/auto.js';
import { bridge, closing, LOOKUP_ROUTES, sqlSession } from '../support/fixtures.js';

const PEOPLE = `
  create table orgs (id int primary key, name text, note text);
  create table teams (id bigint primary key, org int, name varchar(20), note text);
  create table users (id int primary key, team int, name text, note text);
  create table tags (owner int, tag text, note text);
  insert into orgs values (1, 'o1'), (2, 'o2');
  insert into teams values (1, 1, 't1'), (2, 2, 't2');
  insert into users values (1, 1, 'Ann'), (2, 2, 'Bob'), (3, 9, 'Cy');
  insert into tags values (1, 'a'), (2, 'b');
  create view members as select u.id, u.name, u.note, t.name as team from users u left join teams t on t.id = u.team`;
const KEYS = ['k:1', 'k:2', 'k:3'];
const NOTES = ['orgs', 'teams', 'users', 'tags'].map((table) => `update ${table} set note = 'n'`).join('; ');
const RENAME_TEAM = `update teams set name = 'new' where id = 1`;
const ADD_TAG = `insert into tags values (1, 'new')`;

test.each([
  ['select name from users where id = $1', `update users set name = 'new' where id = 1`, ['k:1']],
  ['select name from users where id::text = $1', 'update users set id = 4 where id = 1', ['k:1']],
  ['select t.name from users u join teams t on t.id = u.team where u.id = $1', RENAME_TEAM, ['k:1']],
  [
    'select t.name from teams t, users u where $1 = u.id and u.team = t.id',
    `insert into teams values (9, 1, 'new')`,
    ['k:3'],
  ],
  [
    'select o.name from users u left join teams t on t.id = u.team left join orgs o on o.id = t.org where u.id = $1',
    `delete from orgs where id = 2`,
    ['k:2'],
  ],
  ['select t.name from teams t right join users u on t.id = u.team where u.id = $1', RENAME_TEAM, ['k:1']],
  ['select t.name from users join teams t using (id) where id = $1', RENAME_TEAM, ['k:1']],
  ['select team from members where id = $1', RENAME_TEAM, ['k:1']],
  ['select (select count(*) from tags where owner = u.id) from users u where id = $1', ADD_TAG, ['k:1']],
  [
    'select string_agg(tag, $$,$$ order by tag) from users u join tags on owner = u.id where u.team = $1 group by u.team',
    ADD_TAG,
    ['k:1'],
  ],
  [
    'select n from (select owner, count(*) n from tags group by owner) counts where owner = $1',
    ADD_TAG,
    ['k:1'],
  ],
  [
    'with own as (select * from users where id = $1) select t.name from own join teams t on t.id = own.team',
    RENAME_TEAM,
    ['k:1'],
  ],
  ['select name from teams where id in (select team from users where id = $1)', RENAME_TEAM, ['k:1']],
  [
    'select name from teams t where exists (select from users where id = $1 and team = t.id)',
    RENAME_TEAM,
    ['k:1'],
  ],
  [
    `select id from users u where id = $1 and not exists (select from tags where owner = u.id and tag = 'new')`,
    ADD_TAG,
    ['k:1'],
  ],
  [
    'select max(name) from (select id, name from users union all select owner, tag from tags) both_ where id = $1',
    ADD_TAG,
    ['k:1'],
  ],
  [
    'select x.tag from users u, lateral (select tag from tags where owner = u.id order by tag desc limit 1) x where id = $1',
    ADD_TAG,
    ['k:1'],
  ],
  ['select count(*) from users where id >= $1', 'delete from users where id = 3', KEYS],
  [`select count(*) from tags where owner::text like $1 || '%'`, ADD_TAG, KEYS],
  [
    'select t.name from users u full join teams t on t.id = u.team and u.id = $1 order by 1',
    RENAME_TEAM,
    KEYS,
  ],
  ['select n from (select owner, count(*) over () n from tags) all_ where owner = $1', ADD_TAG, KEYS],
  [
    `with recursive up as (select id, team from users where id = $1 union select u.id, u.team from users u join up on u.id = up.team) select count(*) from up`,
    'update users set team = 2 where id = 1',
    KEYS,
  ],
])('%s', async (query, change, cleared) => {
  const rig = await automatic(PEOPLE, [{ key: 'k:{id}', query }], { servers: 2 });
  const truth = () =>
    Promise.all(KEYS.map(async (key) => (await rig.lookups.source.query(query, [key.slice(2)])).value));
  const before = await truth();
  expect([await rig.missed(KEYS), await rig.missed(KEYS)]).toEqual([KEYS, []]);
  await rig.sql(NOTES);
  expect([await rig.backlog(), await rig.missed(KEYS)]).toEqual([0, []]);
  await rig.change(change);
  expect(await rig.missed(KEYS)).toEqual(cleared);
  expect(await Promise.all(KEYS.map(rig.read))).toEqual(await truth());
  expect([await truth(), await rig.client.get('k:1'), await install(rig.config)]).toEqual([
    expect.not.toSatisfy((now) => `${now}` === `${before}`),
    undefined,
    [],
  ]);
});

test.each([
  ['text', 'lower(name) = lower($1)', ['Ann', 'ANN'], 'Bob'],
  ['citext', 'name = $1', ['Ann', 'ANN'], 'Bob'],
  ['numeric(4, 2)', 'name = $1', ['1.5', '1.50'], '15'],
])('a %s column with %s clears the keys that are alike', async (type, test, alike, other) => {
  const schema = `create extension citext; create table t (name ${type}, v text); insert into t values ('${alike[0]}', 'old'), ('${other}', 'old')`;
  const { read, missed, change } = await automatic(schema, [
    { key: 'k:{name}', query: `select v from t where ${test}` },
  ]);
  const keys = [...alike, other].map((name) => `k:${name}`);
  await missed(keys);
  await change(`update t set v = 'new' where name = '${alike[0]}'`);
  expect([await missed(keys), await Promise.all(keys.map(read))]).toEqual([
    keys.slice(0, 2),
    ['new', 'new', 'old'],
  ]);
});

test('a table that knows only part of the key clears the keys that share that part', async () => {
  const query = 'select u.name, o.name as org from users u, orgs o where u.id = $1 and o.id = $2';
  const { missed, change } = await automatic(PEOPLE, [{ key: 'k:{user}:{org}', query }]);
  const keys = ['k:1:1', 'k:2:1', 'k:1:2'];
  await missed(keys);
  await change(`update orgs set name = 'new' where id = 1`);
  expect(await missed(keys)).toEqual(['k:1:1', 'k:2:1']);
});

const JOINED = [
  { key: 'k:{id}', query: 'select t.name from users u join teams t on t.id = u.team where u.id = $1' },
];

test('a link that another transaction makes meanwhile is not missed', async () => {
  const { url, read, change, drained } = await automatic(PEOPLE, JOINED);
  const renaming = await sqlSession(url);
  await renaming(`begin; ${RENAME_TEAM}`);
  await change('update users set team = 1 where id = 2');
  expect(await read('k:2')).toBe('t1');
  await renaming('commit').then(() => drained());
  expect(await read('k:2')).toBe('new');
});

test.each([
  ['one row that reaches very many keys', RENAME_TEAM],
  ['one statement on very many rows', 'update users set team = 2'],
  [
    'many statements in one transaction',
    'do $$ begin for n in 0..110 loop update users set team = 2 where id / 100 = n; end loop; end $$',
  ],
  ['TRUNCATE', 'truncate teams'],
  [
    'a table that is locked while its rows are needed',
    `update teams set name = 'new' where id = 2; commit; begin; lock users`,
  ],
])('%s retires the lookup in one step', async (_, statement) => {
  const schema = `${PEOPLE}; insert into users select n, 1 from generate_series(10, 11000) n`;
  const { url, missed, drained, retired } = await automatic(schema, JOINED);
  await missed(KEYS);
  const writer = await sqlSession(url);
  await writer(statement).then(() => drained());
  await writer('commit');
  expect([retired.length, await missed(KEYS)]).toEqual([1, KEYS]);
});

test('a link that is cut while a change is on its way does not let that change leave the backlog early', async () => {
  const { url, sql, read, running, invalidator, config } = await automatic(PEOPLE, JOINED);
  await read('k:1');
  await running.stop();
  await sql(RENAME_TEAM);
  const slow = closing(await startProxy(Number(new URL(url).port)));
  slow.holdFrom(/mcdbridge joins/);
  const seen = [];
  const postgres = { ...config.postgres, url: changeUrl(url, { port: String(slow.port) }) };
  await invalidator({ postgres, onDelivered: (rows) => seen.push(rows) });
  await until(slow.holding);
  await sql('update users set team = 2 where id = 1');
  slow.release();
  expect(await until(() => seen[0])).toBe(2);
});

test.each([
  [
    'a link that is too long to queue',
    `create table u (id int, s text); create table t (s text, v text); insert into u values (1, repeat('a', 1200)); insert into t select s, 'x' from u`,
    'select v from u join t using (s) where id = $1',
    `update t set s = repeat('b', 1200)`,
    undefined,
  ],
  [
    'a space at the end of a char',
    `create table t (id int, s bpchar); insert into t values (1, 'a')`,
    'select id, s from t where id = $1',
    `update t set s = 'a '`,
    '{"id":1,"s":"a "}',
  ],
])('%s is a change', async (_, schema, query, statement, expected) => {
  const { read, change } = await automatic(schema, [{ key: 'k:{id}', query }]);
  expect(await read('k:1')).not.toBe(expected);
  await change(statement);
  expect(await read('k:1')).toBe(expected);
});

test('what a change has led to waits for a server that is down', async () => {
  const { memcached, read, sql, drained } = await automatic(PEOPLE, JOINED);
  await read('k:1');
  await memcached.freeze();
  await sql(RENAME_TEAM);
  await until(async () => (await sql('select from mcd.parked')).length);
  memcached.thaw();
  await drained();
  expect(await read('k:1')).toBe('new');
});

test('a partitioned table, beside a hand-written watch', async () => {
  const schema = `create table t (id int, v text, note text) partition by range (id); create table p partition of t default; insert into t values (1, 'a'), (2, 'b')`;
  const rig = await automatic(schema, [{ key: 'k:{id}', query: 'select v from t where id = $1' }], {
    watch: [{ table: 't', keys: 'own:{id}' }],
  });
  await Promise.all([rig.missed(KEYS), rig.client.set('own:2', 'old')]);
  await rig.change(
    `update p set v = 'new' where id = 1; update t set note = 'n' where id = 2; insert into t values (3, 'c')`,
  );
  expect([await rig.missed(KEYS), await rig.client.get('own:2')]).toEqual([['k:1', 'k:3'], undefined]);
});

test.each([
  [
    'a replaced view',
    'create or replace view members as select u.id, u.name, u.note, o.name::varchar(20) as team from users u join orgs o on o.id = u.team',
    'o1',
    `update orgs set name = 'last'`,
  ],
  [
    'a trigger that was away',
    `alter table teams disable trigger user; ${RENAME_TEAM}`,
    'new',
    `update teams set name = 'last'`,
  ],
])('after %s, install brings caching back', async (_, migration, expected, later) => {
  const { read, sql, config, reader, missed, change } = await automatic(PEOPLE, [
    { key: 'k:{id}', query: 'select team from members where id = $1' },
  ]);
  await read('k:1');
  await sql(migration);
  await until(async () => (await read('k:1')) === expected, expected, 5000);
  await install(config);
  await until(() => reader.trust.check().then(() => reader.trust.audit.doubts.length === 0));
  expect([await read('k:1'), await missed(['k:1'])]).toEqual([expected, []]);
  await change(later);
  expect(await read('k:1')).toBe('last');
});

test('a sweep, and a delete by name, reach these values too', async () => {
  const { missed, change, sql, reader, daemon } = await automatic(PEOPLE, JOINED);
  await missed(KEYS);
  await change(`select mcd.memcache_delete('k:1')`);
  expect(await agi((await daemon({ listen: { agi: 0 } })).port('agi'), 'mcddelete,k:2')).toEqual({
    MCDRESULT: '0',
  });
  expect(await missed(KEYS)).toEqual(['k:1', 'k:2']);
  await sql('select mcd.sweep()');
  await until(async () => (await sql('select from mcd.sweeps')).length === 0);
  await reader.trust.check().then(() => reader.trust.check());
  expect(await missed(KEYS)).toEqual(KEYS);
});

test('a lookup that takes up watch: auto leaves no value under its own key', async () => {
  const { lookups, client, written, invalidator, sql } = await bridge({ lookups: LOOKUP_ROUTES });
  await lookups.get(lookups.match('did:100'));
  expect(await client.get('did:100')).toBe('alice');
  const config = validate(configSchema, {
    ...written,
    watch: [],
    lookups: [{ ...LOOKUP_ROUTES[0], watch: 'auto' }],
  });
  await install(config);
  // The last reader of the old version has gone.
  lookups.trust.stop();
  await lookups.trust.check();
  await sql(`update mcd.catalogue set used_at = now() - interval '1 hour'`);
  await invalidator(config);
  await until(async () => (await client.get('did:100')) === undefined);
});

const FUNCTIONS = `${PEOPLE}; create materialized view frozen as table users; create sequence numbers;
  create function shout(text) returns text language sql as 'select upper($1) || extract(day from date ''2020-01-01'')';
  create function team_of(int) returns text language sql immutable as 'select name from teams where id = $1';
  create function indirect(n int) returns text language plpgsql as 'begin return team_of(n); end'`;

test('what cannot be known is refused with a remedy', async () => {
  const { written, adminUrl } = await bridge({ schema: FUNCTIONS, watch: [] });
  await queryOnce(
    adminUrl,
    'create foreign data wrapper nowhere; create server far foreign data wrapper nowhere; create foreign table remote (id int) server far',
  );
  for (const [query, message] of [
    ['select team_of(team) from users where id = $1', /calls public.team_of.*reads: \{/],
    ['select indirect($1)', /calls public.team_of/],
    ['select name from frozen where id = $1', /materialized view.*tables under it/],
    ['select id from remote where id = $1', /foreign table/],
    ['select last_value from numbers', /sequence/],
    ['select relname from pg_class where oid = $1', /system catalog/],
    ['select name from users order by random()', /uses random/],
    [`select current_setting('app.x')`, /uses current_setting/],
    ['select xmin from users where id = $1', /system column/],
    ['select now()', /clock.*ttl.*mcd_expires_at/],
    ['select current_date', /clock/],
    [`select timestamptz 'today'`, /clock/],
    ['select nothing', /"nothing" does not exist/],
    ['select $1::int + $2', /takes 2 parameters/],
  ]) {
    const config = validate(configSchema, { ...written, lookups: [{ key: 'k:{id}', query, watch: 'auto' }] });
    await expect(install(config), query).rejects.toThrow(message);
  }
});

test('a function that reads no table is taken, and one whose tables are named', async () => {
  const lookup = {
    key: 'k:{id}',
    query: 'select shout(team_of(team)) from users where id = $1',
    reads: { team_of: ['teams'] },
  };
  const { read, change } = await automatic(FUNCTIONS, [lookup]);
  expect(await read('k:1')).toBe('T11');
  await change(RENAME_TEAM);
  expect(await read('k:1')).toBe('NEW1');
});

test("the tree of a function's body is not taken for that of the query", async () => {
  const body = `language sql immutable as 'select name from (select name from teams where id = 1) first'`;
  const query = 'select name || first_team() from users where id = $1';
  const { read, change } = await automatic(`${PEOPLE}; create function first_team() returns text ${body}`, [
    { key: 'k:{id}', query, reads: { first_team: ['teams'] } },
  ]);
  expect(await read('k:1')).toBe('Annt1');
  await change(`update users set name = 'Eve' where id = 1`);
  expect(await read('k:1')).toBe('Evet1');
});

test('mcd_expires_at is no part of the value, and ends its life', async () => {
  const schema = `create table offers (id int, name text, ends timestamptz);
    insert into offers values (1, 'soon', now() + '5 s'), (2, 'lasting', null)`;
  const where = 'from offers where id = $1 and (ends > now()) is not false';
  const { read, missed, sql } = await automatic(schema, [
    { key: 'k:{id}', query: `select ends as mcd_expires_at, name ${where}` },
    { key: 'j:{id}', query: `select id, ends as mcd_expires_at, name as "the name" ${where}` },
  ]);
  expect([await read('k:1'), await read('j:2'), await missed(KEYS), await missed(KEYS)]).toEqual([
    'soon',
    '{"id":2,"the name":"lasting"}',
    ['k:2', 'k:3'],
    ['k:3'],
  ]);
  await until(() => sql.value('select ends < now() from offers where id = 1'));
  expect(await read('k:1')).toBeUndefined();
});
