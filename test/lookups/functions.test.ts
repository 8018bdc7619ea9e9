// What `install` makes of users' functions and aggregates, and of what no trigger can watch.
import { expect, test } from 'vitest';
import { planAutoLookup } from '../../adapters/postgres/analysis/index.js';
import { Session } from '../../adapters/postgres/connection/session.js';
import { inReadOnlyTransaction } from '../../adapters/postgres/connection/transactions.js';
import { install } from '../../adapters/postgres/index.js';
import { Findings } from '../../bridge/doctor/findings.js';
import { checkLookups } from '../../bridge/doctor/lookups.js';
import { explainLookups } from '../../bridge/explain/explain.js';
import { validate } from '../../src/config/fields.js';
import { configSchema } from '../../src/config/schema.js';
import { bridge, closing } from '../support/fixtures.js';

const SCHEMA = `create table t (id int primary key, n int); create table taxes (rate int);
  create function vat() returns int language sql stable as 'select rate from taxes';
  create function fixed_vat() returns int language plpgsql immutable as 'begin return vat(); end';
  create function year() returns int language sql immutable as 'select extract(year from now())::int';
  create function twice(int) returns int language sql immutable as 'select 2 * $1';
  create function times(int, int) returns int language sql strict as 'select $1 * $2';
  create aggregate product(int) (sfunc = times, stype = int);
  create function taxed(int) returns int language sql as 'select $1 + rate from taxes';
  create aggregate gross(int) (sfunc = int4pl, stype = int, finalfunc = taxed);
  create view dated as select rate from taxes where now() > '2000-01-01';
  create function dated_vat() returns int language plpgsql as 'begin return (select rate from dated); end';
  create schema other; create view other.taxes as select extract(day from now())::int as rate;
  create function other_vat() returns int language sql set search_path = other as 'select rate from taxes';
  create view locking as select * from t for share`;

async function setUp(schema = SCHEMA) {
  const rig = await bridge({ schema, watch: [] });
  const db = closing(await Session.open(rig.url, 'test', 20_000));
  const configOf = (more: object) => validate(configSchema, { ...rig.written, ...more });
  /** The plan for its readers, or why it is refused. */
  const plan = (query: string, more = {}) => {
    const [lookup] = configOf({ lookups: [{ key: 'k:{id}', query, watch: 'auto', ...more }] }).lookups;
    return inReadOnlyTransaction(db, () => planAutoLookup(db, lookup, 0)).then(
      ({ forReaders }) => forReaders,
      ({ message }) => message,
    );
  };
  return { ...rig, db, configOf, plan };
}

const ACCEPTED = expect.objectContaining({ readsClock: false });

test("an aggregate's functions are read like any others, and `reads` may name either", async () => {
  const { plan } = await setUp();
  expect(await plan('select product(n) from t')).toEqual(ACCEPTED);
  expect(await plan('select gross(n) from t')).toMatch('it calls public.taxed');
  for (const name of ['gross', 'taxed'])
    expect(await plan('select gross(n) from t', { reads: { [name]: ['taxes'] } })).toEqual(ACCEPTED);
});

test('the clock is found in a view that a body names, under its own search_path too', async () => {
  const { plan } = await setUp();
  for (const name of ['dated_vat', 'other_vat'])
    expect(await plan(`select ${name}()`, { reads: { [name]: ['taxes'] } })).toMatch('reads the clock');
});

test('a body in BEGIN ATOMIC is parsed', async ({ skip }) => {
  const { plan, sql } = await setUp();
  skip(Number(await sql.value('show server_version_num')) < 140000, 'PostgreSQL 13 has no such bodies');
  await sql(`create function atomic() returns int begin atomic select 1; select rate from dated; end;
    create function listed() returns int return (select max(n) from unnest(array[1]) n)`);
  expect(await plan('select atomic()', { reads: { atomic: ['taxes'] } })).toMatch('reads the clock');
  expect(await plan('select listed()')).toEqual(ACCEPTED);
});

test('readers are told if a kept plan would hold what changes', async () => {
  const { plan } = await setUp();
  const folds = async (query: string) =>
    (await plan(query, { ttl: 9, reads: { vat: ['taxes'] } })).foldsCalls ?? false;
  const cases = [
    ['select fixed_vat()', true],
    ['select vat() + fixed_vat()', true],
    ['select year()', true],
    [`select date 'today'`, true],
    ['select twice(vat()), now()', false],
  ] as const;
  for (const [query, expected] of cases) expect([query, await folds(query)]).toEqual([query, expected]);
});

test.each(['auto', undefined])('with watch: %s, a query that locks rows is refused', async (watch) => {
  const { configOf, db, lookups } = await setUp();
  for (const query of ['select n from t where id = $1 for update', 'select n from locking where id = $1']) {
    const config = configOf({ lookups: [{ key: 'k:{id}', query, watch }] });
    await expect(install(config)).rejects.toThrow(/^lookup k:\{id\}: it locks rows.*read-only/);
    expect(await explainLookups(config)).toMatchObject([{ refusal: expect.stringMatching('locks rows') }]);
    const findings = new Findings();
    await checkLookups(findings, db, config, lookups.source);
    expect(findings.all).toMatchObject([{ state: 'problem', message: expect.stringMatching('read-only') }]);
  }
});

test('a hypertable is refused by name, and fails nothing else', async () => {
  // A stand-in for TimescaleDB's catalog.
  const { configOf, sql } = await setUp(`${SCHEMA}; create schema _timescaledb_catalog;
    create table _timescaledb_catalog.hypertable as select name 'public' as schema_name, name 'taxes' as table_name`);
  const onTaxes = { key: 'tax:{id}', query: 'select rate from taxes' };
  const other = { key: 'k:{id}', query: 'select n from t where id = $1', watch: 'auto' };
  const config = configOf({
    lookups: [
      { ...onTaxes, watch: 'auto' },
      { key: 'vat', query: 'select vat()', watch: 'auto', reads: { vat: ['taxes'] } },
      other,
    ],
    watch: [{ table: 'taxes', keys: 'taxes' }],
  });
  const refusal = expect.stringMatching(/public.taxes is a TimescaleDB hypertable.*ttl/);
  const refused: string[] = [];
  await install(config, { onInvalid: ({ message }) => refused.push(message) });
  expect(refused).toEqual([refusal, refusal, refusal]);
  expect(
    await sql(
      'select distinct tgrelid::regclass::text as name from pg_trigger where tgrelid = any ($1::regclass[])',
      [['t', 'taxes']],
    ),
  ).toEqual([{ name: 't' }]);

  const byTtl = configOf({
    lookups: [{ ...onTaxes, query: 'select rate from taxes where rate = $1', ttl: 5 }, other],
  });
  await install(byTtl);
  expect(await explainLookups(byTtl)).toMatchObject([{ refusal: null }, { refusal: null }]);
});

test('a body that this role may not parse is judged by its words', async () => {
  const { plan, sql } = await setUp();
  await sql('revoke execute on function vat, twice from public, current_user');
  expect(await plan('select twice(1)')).toEqual(ACCEPTED);
  expect(await plan('select vat()')).toMatch('it calls public.vat');
});
