// Lookups with `longestPrefix`.
import { expect, test } from 'vitest';
import { agi } from '../rig/agi.js';
import { startPostgres } from '../rig/postgres.js';
import { OTHER_COLLATION } from '../rig/postgres-binaries.js';
import { automatic } from '../support/auto.js';
import { stopping } from '../support/fixtures.js';

const deck = (
  type,
) => `create table carriers (id int primary key, name text); insert into carriers values (1, 'one'), (2, 'two');
  create table rates (prefix ${type}, carrier int, cents int, note text); create index on rates (prefix);
  insert into rates values ('4', 1, 40), ('49', 1, 49), ('4930', 2, 30), ('4999', 9, 0), ('33', 2, 33)`;
const RATES = [
  {
    key: 'rate:{number}',
    longestPrefix: 'rates.prefix',
    query: `select c.name || r.cents from rates r join carriers c on c.id = r.carrier where r.prefix = $1 order by r.cents`,
  },
];

test.each([
  'text',
  'varchar(20)',
  'char(8)',
  `text collate ${OTHER_COLLATION}`,
  'int',
  'bigint',
  'numeric(12, 2)',
])('the longest prefix, in a column of %s', async (type) => {
  const { read, missed, change, memcached } = await automatic(deck(type), RATES, {
    cache: { timeoutMs: 500 },
  });
  const rates = (...numbers) => Promise.all(numbers.map((number) => read(`rate:${number}`)));
  const numbers = [
    '4930123',
    '4930',
    '493',
    '4940',
    '49991234567890123',
    '41',
    '331',
    '3',
    '5',
    '',
    '49%',
    '049',
  ];
  const expected = [
    'two30',
    'two30',
    'one49',
    'one49',
    'one49',
    'one40',
    'two33',
    undefined,
    undefined,
    undefined,
    'one49',
    undefined,
  ];
  expect(await rates(...numbers)).toEqual(expected);
  expect(await missed(['rate:4930999', 'rate:33777', 'rate:4941', 'rate:555'])).toEqual([]);

  await change(`update rates set cents = 31 where prefix = '4930'; update rates set note = 'n'`);
  expect(await missed(['rate:33777', 'rate:4941', 'rate:4930999'])).toEqual(['rate:4930999']);
  await change(`insert into rates values ('493012', 1, 12), ('5', 1, 5)`);
  expect(await rates('4930123', '4930999', '51')).toEqual(['one12', 'two31', 'one5']);
  await change(`delete from rates where prefix in ('4930', '33'); insert into carriers values (9, 'nine')`);
  expect(await rates('4930123', '4930999', '331', '49991')).toEqual(['one12', 'one49', undefined, 'nine0']);
  await memcached.stop();
  expect(await rates('4930123', '4930999', '331', '49%')).toEqual(['one12', 'one49', undefined, 'one49']);
});

test("each tenant's prefixes, with a plus and a default route", async () => {
  const schema = `create table routes (tenant int, prefix text, target text);
    insert into routes values (1, '', 'default'), (1, '+49', 'a'), (2, '+499', 'b')`;
  const lookup = {
    key: 'r:{tenant}:{number}',
    longestPrefix: 'routes.prefix',
    query: 'select target from routes where tenant = $1 and prefix = $2',
  };
  const { read, missed, change } = await automatic(schema, [lookup]);
  const keys = ['r:1:+4991', 'r:1:+33', 'r:2:+4991', 'r:2:+491', 'r:x:+49'];
  expect(await Promise.all(keys.map(read))).toEqual(['a', 'default', 'b', undefined, undefined]);
  await change(`insert into routes values (2, '+49', 'c')`);
  expect([await missed(['r:1:+4912', 'r:1:+34']), await read('r:2:+491')]).toEqual([[], 'c']);
});

test('new numbers under a known prefix need no PostgreSQL and no room, also for a daemon that starts then', async () => {
  const postgres = stopping(await startPostgres());
  const { read, memcached, daemon } = await automatic(deck('text'), RATES, { postgresUrl: postgres.url });
  const items = async () => /curr_items (\d+)/.exec(await memcached.raw('stats\r\n'))[1];
  await read('rate:4930100');
  await postgres.stop();
  const before = await items();
  const answers = await Promise.all(Array.from({ length: 2000 }, (_, at) => read(`rate:4930${at}`)));
  // The audit's own few items come and go.
  expect([[...new Set(answers)], (await items()) - before < 5]).toEqual([['two30'], true]);
  expect(await agi((await daemon({ listen: { agi: 0 } })).port('agi'), 'mcdget,V,rate:493077')).toEqual({
    V: 'two30',
    MCDRESULT: '0',
  });
});
