import { expect, inject, test } from 'vitest';
import { createDatabase, queryOnce } from '../rig/postgres.js';
import { commandsFor } from '../support/commands.js';
import { sqlSession } from '../support/fixtures.js';

const SCHEMA = `
  create table orgs (id int primary key, name text);
  create table teams (id int primary key, org int, name text);
  create table users (id int primary key, team int, "Login" varchar(20), mail text, active bool);
  create index on users (mail) where active;
  create table rates (tenant int, prefix text, cents int);
  create index on rates (tenant);
  create table logs (id int, v text) partition by range (id);
  create table logs_all partition of logs default;
  create view logins as select "Login" as login, id from users;
  create materialized view frozen as table users;
  create function org_name(int) returns text language sql as 'select name from orgs where id = $1'`;
const JOINED =
  'select o.name from users u join teams t on t.id = u.team join orgs o on o.id = t.org where u.id = $1';

/** Nothing is installed, and there is no memcached. */
async function explaining(lookups: object[], watch: object[] = []) {
  const { url, adminUrl } = await createDatabase(inject('postgresUrl'));
  const sql = await sqlSession(url);
  await sql(SCHEMA);
  return { sql, adminUrl, ...commandsFor({ postgres: { url }, lookups, watch }) };
}

const auto = (key: string, query: string, more = {}) => ({ key, query, watch: 'auto', ...more });
const clearsOf = ({ tables }) =>
  tables.map(({ table, clears }) => `${table.replace('public.', '')}: ${clears}`);

test('explain says what a change clears, why, and through which joins', async () => {
  const { json, run } = await explaining(
    [
      auto('join:{id}', JOINED),
      auto('alike:{name}', 'select id from logins where lower(login) = lower($1)'),
      auto('part:{user}:{org}', 'select u.mail, o.name from users u, orgs o where u.id = $1 and o.id = $2'),
      auto('range:{id}', 'select count(*) from users where id > $1'),
      auto('reads:{id}', 'select org_name($1)', { reads: { org_name: ['orgs'] } }),
      auto('rate:{number}', 'select cents from rates where prefix = $1', { longestPrefix: 'rates.prefix' }),
      { key: 'hand:{id}', query: JOINED },
      auto('join:{twin}', 'select 1'),
    ],
    [{ table: 'users', keys: 'hand:{id}' }],
  );
  const { exit, lookups } = await json('explain');
  expect([exit, lookups.map(clearsOf)]).toEqual([
    0,
    [
      ['users: key', 'teams: key', 'orgs: key'],
      ['users: alike'],
      ['users: part', 'orgs: part'],
      ['users: lookup'],
      ['orgs: lookup'],
      ['rates: prefixes', 'rates: prefixes'],
      ['users: key', 'teams: unproven', 'orgs: unproven'],
      [],
    ],
  ]);
  expect(lookups[0].tables[2]).toMatchObject({
    columns: ['id', 'name'],
    why: 'public.users.id gives {id}',
    joins: ['public.orgs.id = public.teams.org', 'public.teams.id = public.users.team'],
  });
  const { stdout } = await run('explain');
  for (const text of [
    'whole lookup: no equality',
    'nothing gives {org}',
    'for good; try "watch: auto"',
    'never used',
  ])
    expect(stdout).toContain(text);
});

test('explain names the indexes that are missing, and no more once they are made', async () => {
  const index = (on: string) => `create index concurrently on public.${on};`;
  const cases: [object, string[]][] = [
    [auto('a:{id}', JOINED), [index('teams (org)'), index('users (team)')]],
    [{ key: 'b:{id}', query: JOINED }, []],
    [
      auto('c:{x}', 'select id from logins where lower(login) = lower($1)'),
      [index('users (lower("Login"))')],
    ],
    [auto('d:{x}', 'select id from users where "Login" = lower($1)'), [index('users ("Login")')]],
    [auto('e:{x}', 'select id from teams where upper($1) = upper(name)'), [index('teams (upper(name))')]],
    [auto('f:{x}', 'select name from orgs where id::text = $1'), [index('orgs ((id::text))')]],
    [auto('g:{x}', 'select id from users where mail = $1 and active'), []],
    [{ key: 'h:{x}', query: 'select id from users where mail = $1' }, [index('users (mail)')]],
    [
      auto('i:{x}', 'select id from logs where lower(v) = lower($1)'),
      ['create index on public.logs (lower(v));'],
    ],
    [
      auto('j:{t}:{n}', 'select cents from rates where tenant = $1 and prefix = $2', {
        longestPrefix: 'rates.prefix',
      }),
      [index('rates (tenant, prefix)')],
    ],
  ];
  const { json, sql } = await explaining(cases.map(([lookup]) => lookup));
  const missing = async () =>
    (await json('explain')).lookups.map(({ missingIndexes }) => missingIndexes.map(({ sql }) => sql));
  const before = await missing();
  expect(before).toEqual(cases.map(([, indexes]) => indexes));
  for (const statement of before.flat()) await sql(statement);
  expect((await missing()).flat()).toEqual([]);
});

test('explain does not plan a query on a foreign table, and says so', async () => {
  const { run, adminUrl } = await explaining([
    { key: 'k:{id}', query: 'select id from remote where id = $1' },
  ]);
  await queryOnce(
    adminUrl,
    'create foreign data wrapper none_; create server far foreign data wrapper none_; create foreign table remote (id int) server far',
  );
  expect(await run('explain')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('were not checked'),
  });
});

test('explain shows each refusal with its remedy, and goes on', async () => {
  const { run } = await explaining([
    auto('a:{id}', 'select mail from frozen where id = $1'),
    auto('b:{id}', 'select org_name($1)'),
    { key: 'c:{id}', query: 'select nothing' },
    auto('d:{id}', 'select mail from users where id = $1'),
  ]);
  expect(await run('explain')).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(
      /REFUSED.*tables under it.*REFUSED.*reads: \{.*REFUSED.*correct the.*clears by key/s,
    ),
  });
});
