// Lookups with `watch: auto` through migrations, sweeps and outages.
import { expect, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { tagName } from '../../src/formats/stored-names.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { bridge, doubtsOf } from '../support/fixtures.js';

const OFFERS = `create table offers (id int, price int, mcd_expires_at timestamptz); insert into offers values (1, 5)`;
const PRICE = [{ key: 'o:{id}', query: 'select price from offers where id = $1' }];

test('a value is not cached in the shape that its query had before a migration', async () => {
  const { sql, read, config, reader, drained } = await automatic(
    `${OFFERS}; alter table offers add note text`,
    [{ key: 'o:{id}', query: 'select * from offers where id = $1' }],
  );
  await read('o:1');
  await sql('alter table offers rename price to cost');
  await install(config).then(() => drained());
  await doubtsOf(reader);
  expect(await read('o:1')).toBe('{"id":1,"cost":5,"note":null}');
});

test('once a sweep or an install has settled, the old values are gone, also for a reader that has not heard of it', async () => {
  const { sql, read, config, reader } = await automatic(OFFERS, PRICE);
  await read('o:1');
  reader.trust.stop();
  await sql('begin; update offers set price = 6; delete from mcd.changes; commit; select mcd.sweep()');
  expect([await sql.value(`select mcd.settled('20 s')`), await read('o:1')]).toEqual([true, '6']);
  await sql('alter table offers disable trigger user; update offers set price = 7');
  await install(config);
  expect([await sql.value(`select mcd.settled('20 s')`), await read('o:1')]).toEqual([true, '7']);
});

test('a new default raises no doubt, and a column that is away for a moment retires the lookup', async () => {
  const { sql, read, change, reader } = await automatic(OFFERS, PRICE);
  await read('o:1');
  await sql('alter table offers alter price set default 1, alter price set not null');
  await change(
    'alter table offers rename price to x; update offers set x = 6; alter table offers rename x to price',
  );
  expect([await doubtsOf(reader), await read('o:1')]).toEqual([[], '6']);
});

const TEAMS = `create table teams (code text, n int); create table users (id int, team text); create index on users (team)`;
const TEAM = [{ key: 'u:{id}', query: 'select n from users join teams on code = team where id = $1' }];

test('a link that is no UTF-8 retires the lookup', async () => {
  const schema = `${TEAMS}; insert into teams values (convert_from('\\x4dfc', 'SQL_ASCII'), 0); insert into users select 1, code from teams`;
  const { read, change } = await automatic(schema, TEAM, { database: `encoding 'SQL_ASCII'` });
  expect(await read('u:1')).toBe('0');
  await change('update teams set n = 1');
  expect(await read('u:1')).toBe('1');
});

test('while a server is down, a change that reaches many keys parks few rows', async () => {
  const schema = `${TEAMS}; insert into teams values ('a', 0); insert into users select generate_series(1, 5000), 'a'`;
  const { sql, memcached } = await automatic(schema, TEAM);
  await memcached.stop();
  for (const change of [`select mcd.memcache_delete('k')`, 'update teams set n = 1']) {
    await sql(change);
    await until(async () => (await sql('select from mcd.backlog where waiting_for is null')).length === 0);
  }
  expect((await sql('select from mcd.parked')).length).toBe(1 + 64);
});

test('the tag of a name that has no row expires', async () => {
  const lookup = { key: 't:{code}', query: 'select n from teams where lower(code) = lower($1)', ttl: 60 };
  const { read, memcached, sql } = await automatic(TEAMS, [lookup]);
  await read('t:nobody');
  const id = await sql.value(`select entry ->> 'id' from mcd.catalogue where entry ? 'auto'`);
  const tag = tagName(id, [{ parameter: 0, likeness: 'case' }], ['nobody']);
  expect(await memcached.ttl(tag)).toBeCloseTo(120, -1);
});

test('a virtual column that cannot be computed fails no write', async ({ skip }) => {
  skip(
    (await (await bridge()).sql.value('show server_version_num')) < 180_000,
    'they came with PostgreSQL 18',
  );
  const schema = `create table t (id int, calls int, mean int generated always as (60 / calls)); insert into t values (1, 2)`;
  const lookup = { key: 'k:{id}', query: 'select case when calls > 0 then mean end from t where id = $1' };
  const { read, change } = await automatic(schema, [lookup], {
    watch: [{ table: 't', keys: 'mean:{mean}' }],
  });
  expect(await read('k:1')).toBe('30');
  await change('update t set calls = 0');
  expect(await read('k:1')).toBeUndefined();
  await change('update t set calls = 1');
  expect(await read('k:1')).toBe('60');
});
