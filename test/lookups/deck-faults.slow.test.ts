import { expect, onTestFinished, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { Lookups } from '../../src/index.js';
import { changeUrl } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { automatic } from '../support/auto.js';
import { preloading } from '../support/decks.js';
import { closing, recordingLog } from '../support/fixtures.js';

const RATES = 'create table rates (prefix text primary key, cents int, ends_at timestamptz);';
const rateLookup = (query = 'select cents from rates where prefix = $1', more = {}) => ({
  key: 'r:{number}',
  query,
  longestPrefix: 'rates.prefix',
  preload: true,
  ...more,
});

/** Starts preloading, and gives a wait for a problem with these words. */
function problemsOf(rig) {
  preloading(rig, onTestFinished);
  return (words: string) =>
    until(async () => {
      const fullness = await rig.reader.preloaders[0].fullness();
      return fullness.problem?.includes(words) && fullness;
    }, `the problem "${words}"`);
}

/** Unlike a read, this fills no page. */
const cachedValue = ({ reader, config }, number: string) =>
  until(async () => (await reader.readerOf(config.lookups[0]).peek([number])).value?.toString(), number);

test.each([
  ['8 digits', 'select 10000000 + 8009 * n', 'cents = 2'],
  ['8 digits, which all move', 'select 10000000 + 8009 * n', `prefix = (prefix::int + 1)::text`],
  ['15 digits', 'select 100000000000000 + 80000000009 * n', 'cents = 2'],
  ['up to 4 digits', 'select n - 1', 'cents = 2'],
])('a change to 10,000 prefixes of %s clears only their pages', async (_, prefix, change) => {
  const rows = `insert into rates select (${prefix}), 1 from generate_series(1, 10000) n`;
  const rig = await automatic(RATES + rows, [rateLookup(undefined, { preload: false })]);
  await rig.change(`insert into rates values ('+1', 7)`);
  const last = await rig.sql.value('select max(prefix::int8) from rates');
  await until(async () => (await rig.missed(['r:+12', `r:${last}`])).length === 0);
  await rig.change(`update rates set ${change} where cents = 1`);
  expect([rig.retired, await rig.missed(['r:+12', `r:${last}`])]).toEqual([[], [`r:${last}`]]);
});

test('a short prefix of 10,000 tenants retires the deck', async () => {
  const schema = `create table rates (tenant int, prefix text, cents int, primary key (tenant, prefix));
    insert into rates select n, '4', 1 from generate_series(1, 10000) n`;
  const query = 'select cents from rates where tenant = $1 and prefix = $2';
  const rig = await automatic(schema, [rateLookup(query, { key: 'r:{tenant}:{number}', preload: false })]);
  expect(await rig.read('r:7:441')).toBe('1');
  await rig.change('update rates set cents = 2');
  expect([rig.retired.length, await rig.read('r:7:441')]).toEqual([1, '2']);
});

test.each([
  ['parked', 0, 0],
  ['retired if parking them takes too long', 60, 1],
])('with a server down, the pages of 10,000 prefixes are %s', async (_, seconds, retirements) => {
  const rows = `insert into rates select 10000000 + 8009 * n, 1 from generate_series(1, 10000) n`;
  const rig = await automatic(RATES + rows, [rateLookup(undefined, { preload: false })]);
  await rig.sql(`create function public.linger() returns trigger language plpgsql as
      'begin perform pg_sleep(${seconds}) from added having count(*) > 10000; return null; end';
    create trigger linger after insert on mcd.parked referencing new table added execute function linger()`);
  await rig.change(`insert into rates values ('+1', 2)`);
  await rig.memcached.stop();
  await rig.sql('update rates set cents = 2 where cents = 1');
  await until(() => rig.sql.value('select exists (select from mcd.parked)'));
  await rig.memcached.start();
  await rig.drained();
  expect(rig.retired).toHaveLength(retirements);
});

test('bad rows all over a deck do not keep the rest from being refilled', async () => {
  const rows = `insert into rates values ('11', 0), ('22', 0), ('33', 0), ('55', 0), ('66', 0), ('77', 0), ('44770', 1)`;
  const rig = await automatic(RATES + rows, [rateLookup('select 100 / cents from rates where prefix = $1')]);
  await problemsOf(rig)('division by zero');
  for (const cents of [2, 4]) {
    await rig.change(`update rates set cents = ${cents} where prefix = '44770'`);
    expect(await cachedValue(rig, '447701')).toBe(String(100 / cents));
  }
});

test('a deck is not full while "no row" cannot be cached', async () => {
  const rows = `insert into rates values ('44', 1, now() + '1 day'), ('447', 2, now() - interval '1 day')`;
  const query = 'select cents, ends_at as mcd_expires_at from rates where prefix = $1 and ends_at > now()';
  const rig = await automatic(RATES + rows, [rateLookup(query)]);
  expect((await problemsOf(rig)('absentTtl')).full).toBe(false);
  expect([await rig.missed(['r:441', 'r:4471']), await rig.read('r:4471')]).toEqual([['r:4471'], '1']);
  await rig.change(`delete from rates where prefix = '447'`);
  await until(async () => (await rig.reader.preloaders[0].fullness()).full);
});

test('an answer that has expired costs only its own numbers, and is reported', async () => {
  const rows = `insert into rates values ('44', 1, now() - interval '1 day'), ('44770', 2, null)`;
  const query = 'select cents, ends_at as mcd_expires_at from rates where prefix = $1';
  const rig = await automatic(RATES + rows, [rateLookup(query)]);
  expect((await problemsOf(rig)('mcd_expires_at')).full).toBe(false);
  expect(await cachedValue(rig, '447701')).toBe('2');
  expect([await rig.missed(['r:441', 'r:441']), await rig.read('r:441')]).toEqual([['r:441', 'r:441'], '1']);
});

test('a page that is never stored is reported', async () => {
  const query = `select cents, now() + '1 s' as mcd_expires_at from rates where prefix = $1`;
  const rig = await automatic(`${RATES} insert into rates values ('44', 1)`, [rateLookup(query)]);
  expect((await problemsOf(rig)('cannot be stored')).full).toBe(false);
});

test('a process that cannot query PostgreSQL says so, and leaves the preloading to one that can', async () => {
  const rig = await automatic(`${RATES} insert into rates values ('44', 1)`, [rateLookup()]);
  const proxy = closing(await startProxy(Number(new URL(rig.url).port)));
  const url = changeUrl(rig.url, { port: String(proxy.port) });
  const source = closing(new PostgresLookupSource({ ...rig.config.postgres, url }));
  const cutOff = { reader: new Lookups(rig.client, source, rig.config.lookups, { log: recordingLog() }) };
  const problem = problemsOf(cutOff);
  await cachedValue(rig, '441');
  proxy.close();
  await rig.change('update rates set cents = 2');
  await problem('PostgreSQL');
  preloading(rig, onTestFinished);
  expect(await cachedValue(rig, '441')).toBe('2');
});
