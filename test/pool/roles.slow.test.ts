// The pool, and lookups with settings, as roles that own nothing, and through migrations.
import { expect, onTestFinished, test, vi } from 'vitest';
import { performance } from '../../src/common/timers.js';
import { changeUrl, queryOnce } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { FILMS, POOL } from '../support/films.js';
import { roleIn } from '../support/fixtures.js';
import { pooled } from '../support/pool.js';

const FILM = 'select title from film where film_id = $1';

async function withRole(rig, grants: string) {
  const session = await roleIn(rig.adminUrl);
  const { role } = session;
  await rig.sql(grants.replaceAll('ROLE', role));
  // Or the end of the grant's own audit would have every query learnt again, whatever a test does next.
  await until(() =>
    rig.sql.value(
      `select mcd.audit(null) @> '{"uninspected": false}' and mcd.audit(null) -> 'unchecked' = '{}'`,
    ),
  );
  const url = changeUrl(rig.url, { username: role, password: role });
  return {
    session,
    role,
    opened: await rig.open({ ...rig.written, postgres: { ...rig.written.postgres, url } }),
  };
}

test('a role with only SELECT and UPDATE learns, sees its own writes, and reads no more than before', async () => {
  const rig = await pooled();
  const app = await withRole(rig, 'grant select, update on film to ROLE');
  const stranger = await withRole(rig, 'select');
  for (const id of [1, 2]) await rig.cached(FILM, [id], app.opened);
  await app.opened.pool.query(`update film set title = 'new' where film_id = 1`);
  expect([(await app.opened.pool.query(FILM, [1])).rows, await rig.hits(FILM, [2], app.opened)]).toEqual([
    [{ title: 'new' }],
    true,
  ]);
  for (const _ of [1, 2, 3]) {
    await expect(stranger.opened.pool.query(FILM, [2])).rejects.toThrow('permission denied');
    await stranger.opened.settled();
  }
  await rig.sql(`revoke select on film from ${app.role}`);
  await until(() => isDenied(app.opened.pool.query(FILM, [2])), 'a refusal');
});

const isDenied = (reading) =>
  reading.then(
    () => false,
    ({ code }) => code === '42501',
  );

test.each([
  ["a group's column", 'select (film_id, title) on film', 'select on actor'],
  ["a group's function", 'execute on function shout', 'select on film'],
])('a role that loses %s loses its hits', async (_, ofGroup, own) => {
  const rig = await pooled({
    schema: `${FILMS()} create function shout(text) returns text language sql immutable as 'select upper($1)';
      revoke execute on function shout from public`,
  });
  const { role: group } = await roleIn(rig.adminUrl);
  const text = ofGroup.includes('shout') ? FILM.replace('title', 'shout(title)') : FILM;
  const app = await withRole(rig, `grant ${ofGroup} to ${group}; grant ${own} to ROLE`);
  await queryOnce(rig.adminUrl, `grant ${group} to ${app.role}`);
  await rig.cached(text, [1], app.opened);
  await queryOnce(rig.adminUrl, `revoke ${group} from ${app.role}`);
  await until(() => isDenied(app.opened.pool.query(text, [1])), 'a refusal');
});

test('queries with their values written in leave room for others, and are still kept true', async () => {
  const rig = await pooled();
  const learnt = `select count(l)::int from generate_series(1, 600) n
    left join mcd.learn(jsonb_build_array(jsonb_build_object('only', array[n]))) l on true`;
  expect(await rig.sql.value(learnt)).toBe(250);
  const inline = 'select title from film where film_id = 7';
  await rig.cached(FILM, [1]);
  await rig.cached(inline);
  await rig.change(`update film set title = 'new' where film_id = 7`);
  expect((await rig.pool.query(inline)).rows).toEqual([{ title: 'new' }]);
});

test('a learner that cannot connect for a minute stops serving what it cannot vouch for', async () => {
  const rig = await pooled();
  const app = await withRole(rig, 'grant select on film to ROLE');
  await rig.cached(FILM, [1], app.opened);
  const client = await app.opened.pool.connect();
  onTestFinished(() => client.release());
  await queryOnce(rig.adminUrl, `alter role ${app.role} connection limit 0`);
  await queryOnce(
    rig.adminUrl,
    `select pg_terminate_backend(pid) from pg_stat_activity where usename = '${app.role}' and application_name ~ 'learner'`,
  );
  expect(await rig.hits(FILM, [1], app.opened)).toBe(true);
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + 61_000);
  onTestFinished(() => clock.mockRestore());
  await until(() =>
    client.query(FILM, [1]).then(() => rig.statsOf(FILM, app.opened).reason?.includes('learner')),
  );
});

test('rules are data: a role can have no SQL run, and sees no row that it may not select', async () => {
  const rig = await pooled({ invalidate: false });
  const session = await roleIn(rig.adminUrl);
  await rig.sql(`grant select on film to ${session.role}`);
  const column = (type) => ({ name: 'film_id', type, collation: null });
  const rule = (type, operator, table) => ({
    table: 'public.film',
    columns: ['title'],
    sources: ['film_id'],
    tag: [],
    query: 'select 1 / 0',
    joinPath: {
      sources: ['film_id'],
      outputs: [],
      steps: [
        {
          table,
          guards: [],
          joins: [{ own: { column: column(type) }, other: { column: column(type) }, operator }],
        },
      ],
    },
  });
  const [int, equals] = ['pg_catalog.int4', 'operator(pg_catalog.=)'];
  const all = [
    rule(`${int} / 0`, equals, 'public.film'),
    rule(int, '/ 0 =', 'public.film'),
    rule(int, equals, 'public.actor'),
    'nonsense',
  ];
  const ids = [];
  for (const each of all)
    ids.push((await session('select id from mcd.learn($1)', [JSON.stringify([each])]))[0].id);
  await rig.sql(
    `update film set title = 'new' where film_id = 1; update actor set name = 'secret' where actor_id = 1`,
  );
  const { changes } = await session.value('select mcd.undelivered_rows()');
  expect(changes.map(([table, record]) => [table, record !== null])).toEqual([
    ['public.film', true],
    ['public.actor', false],
  ]);

  const retired = [];
  await rig.invalidator({ onRetired: (id) => retired.push(id) });
  await rig.drained();
  expect([retired.sort(), rig.log.lines.filter(({ error }) => error)]).toEqual([ids.slice(0, 3).sort(), []]);
  const learnt = await session.value(
    `select count(l)::int from generate_series(1, 600) n left join mcd.learn(to_jsonb(n)) l on true`,
  );
  expect(learnt).toBe(496);
});

test('it follows a new column, a redefined view and lost rules by itself', async () => {
  const rig = await pooled({
    schema: `${FILMS()} create view titles as select film_id, title::text from film`,
  });
  const [star, viewed] = [
    'select * from actor where actor_id = $1',
    'select title from titles where film_id = $1',
  ];
  const row = async (text) => (await rig.pool.query(text, [1])).rows[0];
  for (const text of [star, viewed]) await rig.cached(text, [1]);
  await rig.sql(
    'create or replace view titles as select film_id, upper(title) as title from film; alter table actor add age int',
  );
  await until(async () => (await row(viewed)).title === 'FILM: 1' && 'age' in (await row(star)));
  await rig.cached(star, [1]);
  await rig.change('update actor set age = 40');
  expect((await row(star)).age).toBe(40);

  await rig.cached(viewed, [1]);
  await rig.change(`delete from mcd.learnt; update film set title = 'unseen'`);
  await until(async () => (await row(viewed)).title === 'UNSEEN');
});

test('explain and the status page show what programs have learnt', async () => {
  const rig = await pooled({ listen: { http: 0 } });
  await rig.cached(FILM, [1]);
  await rig.pool.query(`select 1 from payment where amount = $1 and 'secret' <> ''`, [1]);
  await rig.opened.settled();
  await rig.opened.close();
  const daemon = await rig.daemon();
  const page = await (await fetch(`http://127.0.0.1:${daemon.port('http')}/page/report`)).text();
  for (const text of [(await daemon.run('explain')).stdout, page]) {
    expect(text).toMatch(
      /film_id = \$1.*cached, 1 of \d+ reads hit.*payment.*not cached: it reads public.payment/s,
    );
    expect(text).not.toContain('secret');
  }
});

test('a strict pool sees what others have committed', async () => {
  const rig = await pooled({ pool: { ...POOL, consistency: 'strict' } });
  for (let turn = 0; turn < 20; turn++) {
    await rig.cached(FILM, [1]);
    await rig.sql('update film set title = $1 where film_id = 1', [turn]);
    expect((await rig.pool.query(FILM, [1])).rows).toEqual([{ title: String(turn) }]);
  }
});

test("with settings, each tenant's rows under row security are cached apart", async () => {
  const schema = `create table docs (id int primary key, tenant int, body text); insert into docs values (1, 1, 'one'), (2, 2, 'two');
    create function tenant() returns int language sql stable as $$ select current_setting('app.tenant')::int $$;
    alter table docs enable row level security; create policy own on docs using (tenant = tenant()); grant select on docs to public`;
  const lookup = {
    key: 'doc:{id}:{tenant}',
    query: 'select body from docs where id = $1',
    settings: { 'app.tenant': '{tenant}' },
    watch: 'auto',
  };
  const rig = await pooled({ schema, pool: { tables: 'docs' }, lookups: [lookup] });
  const { opened } = await withRole(rig, 'select');
  const all = () => Promise.all(['1:1', '1:2', '2:1', '2:2'].map((key) => opened.get(`doc:${key}`)));
  await until(async () => (await all()) && opened.stats().lookups[0].hits >= 4);
  // The owner is exempt from the policy, and must leave nothing for the tenants.
  expect([await rig.opened.get('doc:1:2'), await all()]).toEqual([
    'one',
    ['one', undefined, undefined, 'two'],
  ]);
  await rig.change('update docs set tenant = 2 where id = 1');
  expect(await all()).toEqual([undefined, 'one', undefined, 'two']);

  const other = { ...lookup, query: `select current_setting('app.other') from docs where id = $1` };
  await expect(rig.open({ ...rig.written, lookups: [other] }, { install: true })).rejects.toThrow(
    'current_setting',
  );
  await expect(
    rig.open({ ...rig.written, lookups: [{ ...lookup, settings: { role: '{tenant}' } }] }),
  ).rejects.toThrow('of your own');
});
