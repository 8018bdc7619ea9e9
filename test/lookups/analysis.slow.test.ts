import { expect, inject, test } from 'vitest';
import { analyze } from '../../adapters/postgres/analysis/analyze.js';
import { anchorsAlong } from '../../adapters/postgres/analysis/paths.js';
import { Session } from '../../adapters/postgres/connection/session.js';
import { createDatabase } from '../rig/postgres.js';
import { OTHER_COLLATION } from '../rig/postgres-binaries.js';
import { automatic } from '../support/auto.js';
import { closing } from '../support/fixtures.js';

const TABLES = `create extension citext;
  create table a (id int, x int, s text, mail citext, at time);
  create table b (id bigint, x int, s varchar, padded char(4), icu text collate ${OTHER_COLLATION});
  create table c (id int, x int, s text);
  create view ab as select a.id, a.s, b.x from a left join b on b.id = a.id`;

/** What `describe` says of each query, beside the query. */
async function analyzed(schema: string, cases: string[][], describe) {
  const { url } = await createDatabase(inject('postgresUrl'));
  const db = closing(await Session.open(url, 'test', 20_000));
  await db.query(`begin; ${schema}`);
  const found: string[][] = [];
  for (const [query] of cases) found.push([query, describe(await analyze(db, query))]);
  return found;
}

test('which tables clear by key', async () => {
  const cases = [
    ['select s from ab where x = $1', 'a b'],
    ['select 1 from a full join b using (x) where a.id = $1', 'a b'],
    ['select 1 from b right join a using (x) left join c on c.x = b.x where c.id = $1', 'a b c'],
    ['select 1 from a left join b on a.x = b.x and b.id = $1', 'b'],
    ['select 1 from a left join b on a.x = b.x left join c on c.x = b.x and c.id = $1', 'c'],
    ['select 1 from a left join b on a.x = b.x and b.id = $1 where b.x is null', 'b'],
    ['select 1 from a left join b on a.x = b.x where b.id = $1 or b.id is null', ''],
    ['select 1 from a full join b on a.x = b.x and a.id = $1 where b.x = 5', 'a'],
    ['select 1 from a where lower(mail) = lower($1)', 'a'],
    ['select 1 from a where mail = lower($1)', 'a'],
    ['select 1 from a where x = (select x from b where id = $1 limit 1)', 'a b'],
    ['select 1 from a where x = (select max(x) from b where id = $1)', 'b'],
    ['select 1 from a where at = $1', 'a'],
    ['select 1 from (select id from a union select id from b) u where id = $1', 'a b'],
    // `x ` in b takes `x` out of the result, since the two are compared as char.
    [
      'select 1 from (select s from a union (select padded from b except select s from b)) u where s = $1',
      '',
    ],
    // `lower` runs under the collation of b here, and would not in a join to a alone.
    [
      'select 1 from (select s from a union all select icu from b) u, c where lower(u.s) = c.s and c.id = $1',
      'b c',
    ],
  ];
  const byKey = ({ paths }) =>
    paths
      .filter((path) => anchorsAlong(path).length > 0)
      .map(({ scan }) => scan.relation.name.replace('public.', ''))
      .sort()
      .join(' ');
  expect(await analyzed(TABLES, cases, byKey)).toEqual(cases);
});

const HIDING = `${TABLES};
  create function reads(int) returns int language sql as 'select x from c where id = $1';
  create function by_default(n int default reads(1)) returns int language sql as 'select n';
  create function is_open(at timestamptz default now()) returns bool language sql as 'select isfinite(at)';
  create operator ### (rightarg = int, function = reads);
  create function by_operator(int) returns int language sql as 'select ### $1';
  create function total(a) returns bigint language sql as 'select count(*) from c';
  create function by_field(r a) returns bigint language sql as 'select r.total';
  create function past_comment(int) returns int language sql as $$ select reads -- which
    ($1) $$;
  create function harmless(r a) returns bool language sql as 'select r.x + 1 is distinct from r.id';
  create function at(text) returns date language sql as 'select $1::date';
  create function opened() returns date language sql as $$ select date 'today' $$;
  create function chatty(s text) returns bool language sql as $$ select s = 'today' from unnest(array[1]) -- from now() $$;
  create function anything(anyelement) returns int language sql as 'select reads(1)';
  create function procedural(r a) returns bigint language plpgsql as 'begin return r.total + (### 1); end';
  create function procedural_clock() returns date language plpgsql as $$ begin return 'today'; end $$;
  create view stamped as select id, now() as at from c;
  create function unstamped() returns int language sql as 'select id from stamped';
  create function stamp() returns timestamptz language sql as 'select at from stamped';
  create view fresh as select 'now'::text::timestamptz as at`;

const inputsOf = ({ opaque, readsClock }) => [...opaque, ...(readsClock ? ['clock'] : [])].join(' ');

test('where a table read or the clock can hide', async () => {
  const cases = [
    ['select by_default()', 'public.reads'],
    ['select by_operator(1)', 'public.reads'],
    ['select by_field(a) from a', 'public.total'],
    ['select past_comment(1)', 'public.reads'],
    ['select harmless(a) from a', ''],
    ['select is_open()', 'clock'],
    ['select at from fresh', 'clock'],
    [`select at('today')`, 'clock'],
    ['select opened()', 'clock'],
    [`select 'é', $x$now$x$::date`, 'clock'],
    [`select chatty(s), at from a`, ''],
    [`select at from a where s = 'today'`, ''],
    ['select anything(1)', 'public.reads'],
    ['select procedural(a) from a', 'public.reads public.total'],
    ['select procedural_clock()', 'clock'],
    ['select unstamped()', 'public.unstamped'],
    ['select stamp()', 'public.stamp clock'],
    [`select timestamp '10:00 tomorrow'`, 'clock'],
    [`select daterange '[today,)'`, 'clock'],
    [`select id as "current_date" from a where s = 'today'`, ''],
  ];
  expect(await analyzed(HIDING, cases, inputsOf)).toEqual(cases);
});

test('a cast in the body of a function can hide a table read', async () => {
  const schema = `${TABLES}; create function row_of(int) returns c language sql as 'select * from c where id = $1';
    create cast (int as c) with function row_of; create function by_cast(int) returns int language sql as 'select ($1::c).x'`;
  const cases = [['select by_cast(1)', 'public.row_of']];
  expect(await analyzed(schema, cases, inputsOf)).toEqual(cases);
});

test("a join that depends on the database's time zone", async () => {
  const schema = `do $$ begin execute format('alter database %I set timezone = ''Asia/Tokyo''', current_database()); end $$;
    create table shifts (id int, starts timestamptz); insert into shifts values (1, '2030-01-01 00:00+09');
    create table days (day date, name text); insert into days values ('2030-01-01', 'old')`;
  const { read, change } = await automatic(schema, [
    { key: 'k:{id}', query: 'select name from shifts join days on day = starts where id = $1' },
  ]);
  expect(await read('k:1')).toBe('old');
  await change(`update days set name = 'new'`);
  expect(await read('k:1')).toBe('new');
});

test('every construct of SELECT is known to the analysis', async () => {
  const { url } = await createDatabase(inject('postgresUrl'));
  const db = closing(await Session.open(url, 'test', 20_000));
  await db.query(
    `begin; ${TABLES}; create domain small as int check (value < 9); create table d () inherits (c)`,
  );
  const [{ major }] = await db.query(`select current_setting('server_version_num')::int / 10000 as major`);
  const since = {
    13: [
      `select case x when 1 then 2 end, coalesce(x, 1), nullif(x, 1), greatest(x, 1), x is null, (x = 1) is true, s collate "C",
        x is distinct from 1, x in (1, 2), (array[x])[1], array[x]::int8[], (a).x, (row(1, x)).f1, (x, id) < (1, 2), x::small,
        x::text, current_date, make_interval(days => x), xmlelement(name e), array(select 1), x > all (select 1), (x, id) = (select 1, 2) from a`,
      'select d::c, rank() over (order by x) from d tablesample system (1)',
      'select x, grouping(x), sum(id) filter (where id > 1), mode() within group (order by id) from a group by rollup (x)',
      `select * from (values (1), (2)) v, generate_series(1, 2) with ordinality, xmltable('/a' passing '<a/>' columns b int) t`,
      'with recursive r (n) as (select 1 union select n + 1 from r) select distinct on (n) n from r limit 1',
    ],
    14: [
      'with recursive r (n) as (select 1 union all select n from r) search depth first by n set o cycle n set c using p select n from r',
    ],
    16: [
      `select json_object('a': x), json_array(select 1), s is json from a`,
      'select json_arrayagg(x) from a',
    ],
    17: [
      `select json_value(s::jsonb, '$.a' default 1 on error), json_serialize(json(s)) from a`,
      `select * from json_table(jsonb '[]', '$[*]' columns (nested '$.a' columns (a int), nested '$.b' columns (b int)))`,
    ],
  };
  const queries = Object.entries(since).flatMap(([first, all]) => (Number(first) <= major ? all : []));
  for (const query of queries) expect([query, (await analyze(db, query)).unknown]).toEqual([query, []]);
});
