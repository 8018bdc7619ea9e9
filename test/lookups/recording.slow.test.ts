// What the triggers of `watch: auto` record: enough, no more than that, and within bounds.
import { expect, test } from 'vitest';
import { queryOnce } from '../rig/postgres.js';
import { automatic } from '../support/auto.js';
import { sqlSession } from '../support/fixtures.js';

const items = (rows: number) => `
  create table items (id int primary key, name text, price int default 0, note int default 0);
  insert into items select id, 'n' from generate_series(1, ${rows}) id`;
const NAME = { key: 'name:{id}', query: 'select name from items where id = $1' };
const PRICE = { key: 'price:{id}', query: 'select price from items where id = $1' };
const KEYS = ['name:1', 'name:2', 'name:3', 'price:1', 'price:2', 'price:3'];
const NO_REPAIR = { postgres: { repair: false } };

/** With `clearedBy`, which makes a change and gives the keys that it has cleared. */
async function cached(schema: string, lookups: object[], keys: string[], options = {}) {
  const rig = await automatic(schema, lookups, options);
  expect([await rig.missed(keys), await rig.missed(keys)]).toEqual([keys, []]);
  return { ...rig, clearedBy: (statement: string) => rig.change(statement).then(() => rig.missed(keys)) };
}

const partitionedItems = (rows: number) => `
  create table items (id int primary key, name text, price int default 0, note int default 0) partition by range (id);
  create table low partition of items for values from (minvalue) to (3);
  create table high (note int default 0, price int default 0, name text, id int not null);
  alter table items attach partition high for values from (3) to (maxvalue);
  insert into items select id, 'n' from generate_series(1, ${rows}) id`;

// Partitions give a record for each row. On a busy machine, thousands of those could be parked, and retire the lookup.
test.each([
  ['a table', items, 10_002],
  ['partitions', partitionedItems, 90],
])('a bulk update of %s clears only what it has changed', async (_, schema, lastId) => {
  const { clearedBy, retired } = await cached(schema(15_000), [NAME, PRICE], KEYS);
  expect(await clearedBy('update items set note = note + 1')).toEqual([]);
  expect(await clearedBy('update items set name = name, price = price')).toEqual([]);
  expect(await clearedBy('update items set price = price + (id % 200 = 2)::int')).toEqual(['price:2']);
  expect(await clearedBy(`update items set name = 'x' where id between 3 and ${lastId}`)).toEqual(['name:3']);
  expect(retired).toEqual([]);
  expect(await clearedBy('update items set price = price + 1')).toEqual(
    expect.arrayContaining(KEYS.slice(3)),
  );
  expect(retired).not.toEqual([]);
});

test.each([
  ['a table', items],
  ['partitions', partitionedItems],
])('every way to write to %s is recorded', async (_, schema) => {
  const { clearedBy, sql, read, adminUrl } = await cached(schema(3), [NAME, PRICE], KEYS);
  expect(await clearedBy('update items set id = 9 where id = 1')).toEqual(['name:1', 'price:1']);
  expect(await clearedBy('update items set id = 1 where id = 9')).toEqual(['name:1', 'price:1']);
  const upsert = `insert into items values (2, 'b'), (3, 'n'), (7, 'c') on conflict (id) do update set name = excluded.name`;
  expect(await clearedBy(upsert)).toEqual(['name:2']);
  const both = 'with gone as (delete from items where id = 1) update items set price = 5 where id in (3, 7)';
  expect(await clearedBy(both)).toEqual(['name:1', 'price:1', 'price:3']);
  await queryOnce(
    adminUrl,
    'set session_replication_role = replica; update items set price = 6 where id = 2',
  );
  expect(await clearedBy('select')).toEqual(['price:2']);
  if (Number(await sql.value('show server_version_num')) < 150_000) return;
  const merge = `merge into items using (values (1), (2), (3)) given (id) on items.id = given.id
    when matched and items.id = 2 then delete when matched then update set name = 'm'
    when not matched then insert values (given.id, 'new')`;
  expect(await clearedBy(merge)).toEqual(['name:1', 'name:2', 'name:3', 'price:1', 'price:2']);
  expect(await Promise.all(KEYS.slice(0, 3).map(read))).toEqual(['new', undefined, 'm']);
});

test('a bulk write that is rolled back to a savepoint does not stand for what follows', async () => {
  const { clearedBy } = await cached(items(11_000), [NAME, PRICE], KEYS);
  const undone = 'savepoint s; delete from items; rollback to s';
  expect(await clearedBy(`begin; ${undone}; update items set price = 1 where id < 3; commit`)).toEqual([
    'price:1',
    'price:2',
  ]);
});

test('a column may have the name of anything in the trigger function', async () => {
  const names = `bool ?column? many pair was becomes versions mask counted encoded parts bytes found new old o n r c0 o0 old_rows version`;
  const columns = names.split(' ').map((name) => `"${name}"`);
  const schema = `create table items (id int, ${columns.map((column) => `${column} int default 0`)});
    insert into items (id) values (1), (2), (3)`;
  const lookups = [
    { key: 'sum:{id}', query: `select ${columns.join(' + ')} from items where id = $1` },
    { key: 'by:{version}', query: 'select count(*) from items where version = $1' },
  ];
  const { clearedBy, retired } = await cached(schema, lookups, ['sum:1', 'sum:2', 'sum:3']);
  for (const column of columns) {
    expect(await clearedBy(`update items set ${column} = 1 where id = 1`), column).toEqual(['sum:1']);
    expect(await clearedBy(`update items set ${column} = 1`), column).toEqual(['sum:2', 'sum:3']);
  }
  expect(await clearedBy('delete from items where id = 2')).toEqual(['sum:2']);
  expect(retired).toEqual([]);
});

test('a function with the name of a dropped column is not run', async () => {
  const rig = await automatic(
    items(3),
    [{ key: 'k:{price}', query: 'select id from items where price = $1' }],
    NO_REPAIR,
  );
  await rig.sql(`alter table items drop price;
    create function price(anyelement) returns int language plpgsql as $$ begin raise notice 'run'; return 1; end $$`);
  rig.sql.notices.length = 0;
  await rig.sql(
    'insert into items values (4); update items set id = 5 where id = 4; update items set note = 1; delete from items',
  );
  expect(rig.sql.notices).toEqual([]);
});

test('a write that cannot be recorded within its lock_timeout does not go ahead unrecorded', async () => {
  const rig = await automatic(items(3), [NAME]);
  await rig.running.stop();
  const other = await sqlSession(rig.url);
  await other('begin; lock mcd.changes');
  await rig.sql('set lock_timeout = 10');
  await expect(rig.sql(`update items set name = 'x' where id = 1`)).rejects.toThrow('lock timeout');
  await other('rollback');
});

const WORDS = `create table words (word text, meaning int)`;
const MEANING = { key: 'w:{word}', query: 'select meaning from words where word = $1' };
const encoded = (encoding: string) => ({ database: `encoding '${encoding}'` });

test.each(['UTF8', 'SQL_ASCII', 'LATIN1', 'EUC_JP'])('links short and long, in %s', async (encoding) => {
  // A cut after 1,001 bytes falls between two of its characters.
  const words = ['§"\\', `a${'§'.repeat(600)}`];
  const keys = words.map((word) => `w:${word}`);
  const rig = await cached(WORDS, [MEANING], keys, encoded(encoding));
  for (const [at, word] of words.entries()) {
    await rig.sql('insert into words values ($1, 7)', [word]);
    await rig.drained();
    expect([await rig.read(keys[at]), rig.retired.length]).toEqual(['7', at]);
  }
});

test('a link that has no UTF-8 fails no write, and hides no other', async () => {
  const rig = await cached(WORDS, [MEANING], ['w:Ã©'], encoded('WIN1252'));
  await rig.change(String.raw`insert into words values ('Ã©', 7), (E'\xc3\x81', 8)`);
  expect(await rig.read('w:Ã©')).toBe('7');
});

/** Only a superuser may set the limit. */
async function limitedWriter({ adminUrl }) {
  const sql = await sqlSession(adminUrl);
  await sql(`set temp_file_limit = '1MB'; set work_mem = '1MB'`);
  return sql;
}

test('a counter beside 100 kB of jsonb needs no temporary files, for one row or thousands', async () => {
  const schema = `create table docs (id int primary key, body jsonb, counter int default 0);
    alter table docs alter body set storage external;
    insert into docs select id, jsonb_build_object('text', repeat('x', 100000), 'id', id) from generate_series(1, 2000) id`;
  const lookup = { key: 'doc:{id}', query: `select body -> 'id' from docs where id = $1` };
  const rig = await cached(schema, [lookup], ['doc:1', 'doc:2']);
  const writer = await limitedWriter(rig);
  await writer('update docs set counter = 1 where id = 1; update docs set counter = 2');
  await writer(`update docs set body = case id when 2 then body || '{"id": 0}' else body end`);
  await rig.drained();
  expect([await rig.missed(['doc:1', 'doc:2']), rig.retired]).toEqual([['doc:2'], []]);
});

test('huge links make no huge record', async () => {
  const rig = await automatic(`${WORDS}; alter table words alter word set storage external`, [MEANING]);
  await rig.running.stop();
  const writer = await limitedWriter(rig);
  await rig.sql(`insert into words values (repeat('x', 20000000), 1)`);
  await writer('update words set meaning = 2; delete from words');
  await rig.sql(
    String.raw`insert into words select repeat(E'\x01', 3000) || n, 1 from generate_series(1, 1000) n`,
  );
  await writer('update words set meaning = 2');
  const sizes = await writer('select length(record) from mcd.changes order by id');
  expect(sizes.map(({ length }) => length && Math.round(length / 1000))).toEqual([1, 2, 1, null, null]);
});

test('a generated column, virtual where the server has those, as what is read and as the link', async () => {
  const schema = `create table items (id int, price int, note int); insert into items values (1, 1), (2, 2), (3, 3);
    do $$ begin execute format('alter table items add code int generated always as (id * 10) %1$s, add gross int generated always as (price * 2) %1$s',
      case when current_setting('server_version_num')::int < 180000 then 'stored' else 'virtual' end); end $$`;
  const lookup = { key: 'k:{code}', query: 'select gross from items where code = $1' };
  const { clearedBy, retired } = await cached(schema, [lookup], ['k:10', 'k:20', 'k:30', 'k:40']);
  expect(await clearedBy('update items set note = 1')).toEqual([]);
  expect(await clearedBy('update items set price = 2 where id = 1')).toEqual(['k:10']);
  expect(await clearedBy('update items set price = 2')).toEqual(['k:30']);
  expect(await clearedBy('update items set id = 4 where id = 2')).toEqual(['k:20', 'k:40']);
  expect(await clearedBy('delete from items where id = 1')).toEqual(['k:10']);
  expect(retired).toEqual([]);
});
