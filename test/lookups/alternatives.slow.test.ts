// What a change clears under OR, IN, = ANY, and an equality with an expression.
import { expect, test } from 'vitest';
import { automatic } from '../support/auto.js';

const SCHEMA = `create table sites (id int primary key, name varchar(20));
  create table items (id int primary key, site int, name varchar(20), alias text, aliases text[], n int);
  insert into sites values (1, 'a'), (2, 'b'), (3, 'global');
  insert into items values (1, 1, 'a', 'x', '{p,q}', 0), (2, 2, 'b', 'y', '{r}', 0), (3, 3, 'global', null, null, 0);
  create view addresses as select name || '@' || alias as address, n from items`;

test('each clears just the keys that the row can affect', async () => {
  // The keys, and then those that a change to each of the three items clears.
  const cases = [
    ['items where name = $1 or alias = $1', 'a x b y', ['a x', 'b y', '']],
    ['items where $1 in (name, alias)', 'a x b y', ['a x', 'b y', '']],
    [`items where name in ($1, 'global')`, 'a b', ['a', 'b', 'a b']],
    [`items where name = any (array[$1, 'global'])`, 'a b', ['a', 'b', 'a b']],
    ['items where site in ($1, 3)', '1 2', ['1', '2', '1 2']],
    ['items where alias = $1 or alias is null', 'x y', ['x', 'y', 'x y']],
    [`items join sites s on s.id = site where s.name in ($1, 'global')`, 'a b', ['a', 'b', 'a b']],
    [`items join sites s on s.id = site where s.name = $1 or alias = $1`, 'a x b y', ['a x', 'b y', '']],
    [`items where name || '@' || alias = $1`, 'a@x b@y', ['a@x', 'b@y', '']],
    ['addresses where address = lower($1)', 'A@x b@y', ['A@x', 'b@y', '']],
    ['items where coalesce(alias, name) = $1', 'x y global', ['x', 'y', 'global']],
    [`items where concat(site, '-', alias) = $1`, '1-x 2-y 3-', ['1-x', '2-y', '3-']],
    ['items where $1 = any (aliases)', 'p q r', ['p q', 'r', '']],
    ['items where id = any ($1)', '{1} {1,2} {2,3}', ['{1} {1,2}', '{1,2} {2,3}', '{2,3}']],
    // A row that appears takes away the one filled with NULLs, whatever it holds.
    [
      'sites s left join items on site = s.id where alias = $1 or alias is null',
      'x y',
      ['x y', 'x y', 'x y'],
    ],
  ];
  const lookups = cases.map(([from], at) => ({ key: `k${at}:{p}`, query: `select sum(n) from ${from}` }));
  const { missed, change, log } = await automatic(SCHEMA, lookups);
  const missing = async (at: number) =>
    (await missed(cases[at][1].split(' ').map((text) => `k${at}:${text}`)))
      .join(' ')
      .replaceAll(`k${at}:`, '');
  const found = cases.map(([from, keys]) => [from, keys, []]);
  for (const at of cases.keys()) await missing(at);
  for (const id of [1, 2, 3]) {
    await change(`update items set n = n + 1 where id = ${id}`);
    for (const at of cases.keys()) found[at][2].push(await missing(at));
  }
  expect([found, log.lines.filter(({ error }) => error)]).toEqual([cases, []]);
});
