// What the active invalidator mends by itself, and what it leaves alone.
import { expect, test } from 'vitest';
import { install, uninstall } from '../../adapters/postgres/index.js';
import { repair } from '../../adapters/postgres/install/repair.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { doubtsOf, sqlSession } from '../support/fixtures.js';

const RATES = `create table rates (id int, cents int); insert into rates values (1, 5)`;
const DAILY = `create table rates (id int, cents int) partition by list (id);
  create table today partition of rates for values in (1); insert into rates values (1, 5)`;
const SWAP = `create table next (like rates); insert into next values (1, 6); alter table rates rename to old; alter table next rename to rates`;
const query = 'select cents from rates where id = $1';
const KEYS = ['auto:1', 'plain:1'];

const both = (schema, options = {}) =>
  automatic(
    schema,
    [
      { key: 'auto:{id}', query },
      { key: 'plain:{id}', query, watch: undefined },
    ],
    {
      watch: [{ table: 'rates', keys: 'plain:{id}' }],
      ...options,
    },
  );
const logged = (log, message) => log.lines.filter((line) => line.message === message);
const triggersOn = (sql, table) =>
  sql('select tgenabled from pg_trigger where tgrelid = $1::regclass', [table]);

test.each([
  [
    'a new partition',
    DAILY,
    'create table tomorrow partition of rates for values in (2); update rates set cents = 6',
  ],
  ['a table that is swapped in', RATES, SWAP],
  ['a column with a new type', RATES, 'alter table rates alter cents type bigint using cents + 1'],
])('after %s, caching resumes with nobody there', async (_, schema, migration) => {
  const { sql, read, missed, change, reader, config } = await both(schema);
  await missed(KEYS);
  await sql(migration);
  expect(await doubtsOf(reader)).not.toEqual([]);
  await until(async () => (await doubtsOf(reader)).length === 0, 'the repair');
  expect([await Promise.all(KEYS.map(read)), await missed(KEYS)]).toEqual([['6', '6'], []]);
  await change('update rates set cents = 7');
  expect([await Promise.all(KEYS.map(read)), await install(config)]).toEqual([['7', '7'], []]);
});

test('a trigger that somebody has disabled stays so, and is repaired once they have enabled it', async () => {
  const { sql, read, missed, reader, log } = await both(RATES);
  await missed(KEYS);
  await sql('alter table rates disable trigger user; update rates set cents = 6');
  await until(() => logged(log, 'cannot repair').some(({ reason }) => reason.includes('disabled')));
  expect(new Set((await triggersOn(sql, 'rates')).map(({ tgenabled }) => tgenabled))).toEqual(new Set('D'));
  expect(await doubtsOf(reader)).not.toEqual([]);
  await sql('alter table rates enable trigger user');
  await until(async () => (await doubtsOf(reader)).length === 0, 'the repair');
  expect(await Promise.all(KEYS.map(read))).toEqual(['6', '6']);
});

test('a repair does not wait for a long transaction, and tries again', async () => {
  const { sql, url, reader, log } = await both(RATES, { postgres: { lockTimeoutMs: 60_000 } });
  const writer = await sqlSession(url);
  await writer(`${SWAP}; commit; begin; update rates set cents = 7`);
  await until(() => logged(log, 'cannot repair').some(({ reason }) => reason.includes('lock timeout')));
  await sql('insert into rates values (2, 1)');
  await writer('commit');
  await until(async () => (await doubtsOf(reader)).length === 0, 'the repair');
});

test('an uninstall that stops half way is not undone', async () => {
  const { sql, url, config, reader, log } = await both(RATES, { postgres: { lockTimeoutMs: 100 } });
  const writer = await sqlSession(url);
  await writer('begin; update rates set cents = 6');
  await expect(uninstall(config)).rejects.toThrow('not free');
  await writer('commit');
  await sql(SWAP);
  await repair(config.postgres, new AbortController().signal);
  expect([await triggersOn(sql, 'rates'), logged(log, 'repaired')]).toEqual([[], []]);
  expect(await doubtsOf(reader)).not.toEqual([]);
});

test('with repair: false, the same migration waits for install', async () => {
  const [manual, control] = await Promise.all([both(RATES, { postgres: { repair: false } }), both(RATES)]);
  await manual.sql(SWAP);
  await control.sql(SWAP);
  await until(async () => (await doubtsOf(control.reader)).length === 0, 'the repair beside it');
  expect(await triggersOn(manual.sql, 'rates')).toEqual([]);
  await install(manual.config);
  await until(async () => (await doubtsOf(manual.reader)).length === 0);
});
