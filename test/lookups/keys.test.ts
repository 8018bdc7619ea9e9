// Keys and queries that the statement of a miss has to take as they are.

import { expect, test } from 'vitest';
import { install, uninstall } from '../../adapters/postgres/index.js';
import { explainLookups } from '../../bridge/explain/explain.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { doubtsOf } from '../support/fixtures.js';

const BY_KEY = [{ key: 'k:{k}', query: 'select v from t where k = $1' }];

test.each([
  ['inet', '10.0.0.1'],
  ['boolean', 't'],
  ['timestamptz', '2026-01-02T03:04:05Z'],
  ['uuid', 'A0EEBC99-9C0B-4EF8-BB6D-6BB9BD380A11'],
  ['int', '007'],
])('a key of type %s, written as %s, is cached and cleared', async (type, text) => {
  const { read, missed, change } = await automatic(
    `create table t (k ${type}, v text); insert into t values ('${text}', 'old')`,
    BY_KEY,
  );
  const key = `k:${text}`;
  expect([await read(key), await read(key), await missed([key])]).toEqual(['old', 'old', []]);
  await change(`update t set v = 'new'`);
  expect(await read(key)).toBe('new');
});

test('a spelling is forgotten when the type changes, and "today" has none', async () => {
  const { read, missed, sql, config, reader } = await automatic(
    `create table t (k int, v text); insert into t values (7, 'seven')`,
    [...BY_KEY, { key: 'day:{day}', query: 'select $1::date' }],
  );
  for (const key of ['k:007', 'day:today']) await missed([key, key]);
  expect(await missed(['k:007', 'day:today'])).toEqual(['day:today']);
  await sql('alter table t alter k type text');
  await install(config).then(() => doubtsOf(reader));
  expect([await read('k:7'), await read('k:007')]).toEqual(['seven', undefined]);
});

test('a parameter of a NOT NULL domain', async () => {
  const { read, missed, config } = await automatic(
    `create domain id as int not null check (value > 0); create table t (k id, v text); insert into t values (1, 'one')`,
    [{ key: 'k:{k}', query: 'select v from t where k = $1::id' }],
  );
  expect([await read('k:1'), await missed(['k:1']), await read('k:-1')]).toEqual(['one', [], undefined]);
  expect(await explainLookups(config)).toMatchObject([{ missingIndexes: [{ table: 'public.t' }] }]);
});

test('an enum key is read at once after its schema has been dropped and made again', async () => {
  const schema = `create schema app; create type app.kind as enum ('a'); create table app.t (k app.kind, v text); insert into app.t values ('a', 'x')`;
  const { lookups, sql } = await automatic(schema, []);
  const ask = () =>
    Promise.all(
      Array.from({ length: 20 }, () => lookups.source.query('select v from app.t where k = $1', ['a'])),
    );
  await ask();
  await sql(`drop schema app cascade; ${schema}`);
  expect(new Set((await ask()).map(({ value }) => value))).toEqual(new Set('x'));
});

test.each(['eventual', 'strict'])(
  'no kept plan refills a lookup with what an IMMUTABLE function once gave: %s',
  async (consistency) => {
    const { read, change } = await automatic(
      `create table tax (percent int); insert into tax values (19);
     create function vat() returns int language plpgsql immutable as 'begin return (select percent from tax); end'`,
      [{ key: 'price', query: 'select 100 + vat()', reads: { vat: ['tax'] }, consistency }],
    );
    for (const percent of [20, 21, 22]) {
      await change(`update tax set percent = ${percent}`);
      expect(await read('price')).toBe(`${100 + percent}`);
    }
  },
);

test('before install, an aggregate answers for no prefix that the table lacks', async () => {
  const { read, config, running, reader } = await automatic(
    `create table rates (prefix text); insert into rates values ('44'), ('44')`,
    [
      {
        key: 'n:{number}',
        query: 'select count(*) from rates where prefix = $1',
        longestPrefix: 'rates.prefix',
      },
    ],
  );
  await running.stop();
  await uninstall(config);
  await until(() => reader.trust.check().then(() => !reader.trust.audit.plans));
  expect([await read('n:4477'), await read('n:55')]).toEqual(['2', undefined]);
});
