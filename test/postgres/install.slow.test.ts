import { readdirSync, readFileSync } from 'node:fs';
import { expect, inject, test } from 'vitest';
import { install, uninstall } from '../../adapters/postgres/index.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { createDatabase } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { bridge, ROUTES, roleIn, sqlSession, WATCH_ROUTES } from '../support/fixtures.js';

const OBJECTS = `select (select count(*) from pg_class) + (select count(*) from pg_proc) + (select count(*) from pg_type)
  + (select count(*) from pg_trigger) + (select count(*) from pg_namespace)`;

async function emptyDatabase() {
  const { url, adminUrl } = await createDatabase(inject('postgresUrl'));
  const sql = await sqlSession(url);
  await sql(ROUTES);
  const file = writeConfig({ postgres: { url }, watch: WATCH_ROUTES });
  return { sql, adminUrl, run: (...args) => mcdbridge([...args, '-c', file]) };
}

test('two installs at once, a third that does nothing, and an uninstall that leaves nothing', async () => {
  const { sql, run } = await emptyDatabase();
  const before = await sql.value(OBJECTS);
  expect(await Promise.all([run('install'), run('install')])).toMatchObject([{ code: 0 }, { code: 0 }]);
  expect(await run('install')).toMatchObject({ code: 0, stdout: 'nothing to do\n' });
  expect(await run('uninstall')).toMatchObject({ code: 0 });
  expect(await sql.value(OBJECTS)).toBe(before);
  expect(await run('uninstall')).toMatchObject({ code: 0, stdout: 'nothing to do\n' });
});

test('--dry-run changes nothing, and its SQL is the whole install', async () => {
  const { sql, run } = await emptyDatabase();
  const before = await sql.value(OBJECTS);
  const { stdout } = await run('install', '--dry-run');
  expect(await sql.value(OBJECTS)).toBe(before);
  await sql(stdout);
  expect((await run('install', '--dry-run')).stdout).toBe('-- Nothing to do.\n');
});

test('the migrations run by themselves, and a newer schema is refused', async () => {
  const { sql, run } = await emptyDatabase();
  for (const file of readdirSync('sql').sort()) await sql(readFileSync(`sql/${file}`, 'utf8'));
  expect((await run('install')).stdout).not.toContain('migration');
  await sql('insert into mcd.migrations values (99)');
  for (const command of ['install', 'run']) {
    expect(await run(command)).toMatchObject({
      code: 1,
      output: expect.stringContaining('upgrade mcdbridge'),
    });
  }
});

test('triggers follow the config, and a disabled one is enabled again', async () => {
  const { sql, config, takeQueued } = await bridge();
  await sql('alter table routes disable trigger user');
  await install({ ...config, watch: [{ table: 'routes', keys: ['target:{target}'] }] });
  await sql(`delete from routes where did = '100'`);
  expect(await takeQueued()).toEqual(['target:alice']);
  await install({ ...config, watch: [] });
  expect(await sql(`select from pg_trigger where tgrelid = 'routes'::regclass`)).toEqual([]);
});

test('a busy table costs the lock timeout, and only if there is something to do', async () => {
  const { url, config, sql, takeQueued } = await bridge({ postgres: { lockTimeoutMs: 100 } });
  const writer = await sqlSession(url);
  await writer(`begin; update routes set target = 'x'`);
  expect(await install(config)).toEqual([]);
  await expect(install({ ...config, watch: [] })).rejects.toThrow(
    /not free within 100 ms.*run the command again/,
  );
  await writer('rollback');
  await sql('delete from routes');
  expect(await takeQueued()).toHaveLength(2);
});

test.each([
  [{ table: 'route', keys: ['k'] }, 'table route does not exist'],
  [{ table: 'routes; drop table routes', keys: ['k'] }, 'does not exist'],
  [{ table: 'routes', keys: ['{taget}'] }, 'has no column taget; did you mean "target"?'],
  [{ table: 'mcd.backlog', keys: ['k'] }, 'is not a table'],
])('%j is refused', async (watch, message) => {
  await expect(install({ ...(await bridge()).config, watch: [watch] })).rejects.toThrow(message);
});

test("uninstall does not take the user's objects along", async () => {
  const { sql, config } = await bridge();
  await sql('create view mine as select * from mcd.backlog');
  await expect(uninstall(config)).rejects.toThrow('view mine depends on');
  await sql(
    'drop view mine; create table mcd.invoices (id int); create function mcd.watch_out() returns int language sql as $$ select 1 $$',
  );
  await expect(uninstall(config)).rejects.toThrow(/table mcd.invoices depends on.*watch_out/s);
  expect(await install(config)).toEqual([]);
});

test('a writer needs no grant, and can queue nothing of its own', async () => {
  const { sql, adminUrl, takeQueued } = await bridge();
  const writer = await roleIn(adminUrl);
  await sql(`grant insert on routes to ${writer.role}`);
  await writer(`insert into routes values ('300')`);
  expect(await takeQueued()).toEqual(['did:300']);

  await sql(`grant usage on schema mcd to ${writer.role}`);
  const trigger = await sql.value(`select oid::regproc from pg_proc where proname like 'watch%row'`);
  for (const attempt of [
    `select mcd.memcache_delete('k')`,
    'select mcd.memcache_flush_all()',
    `select mcd.enqueue('flush', null, null, null)`,
    `insert into mcd.outbox (op) values ('flush')`,
    `create temp table t (did text); create trigger t after insert on t for each row execute function ${trigger}()`,
  ]) {
    await expect(writer(attempt), attempt).rejects.toThrow('permission denied');
  }
  await sql(`grant execute on function mcd.memcache_delete(text) to ${writer.role}`);
  await writer(`select mcd.memcache_delete('k')`);
  expect(await takeQueued()).toEqual(['k']);
});

test('grant_to gives the memcache functions alone, and install takes a trigger function back', async () => {
  const { sql, adminUrl, config, takeQueued } = await bridge();
  const app = await roleIn(adminUrl);
  const granted = () =>
    app.value(`select array(select distinct split_part(proname, '_', 1) from pg_proc
      where pronamespace = 'mcd'::regnamespace and proname ~ '^(memcache|watch|enqueue)'
        and has_function_privilege(oid, 'execute') order by 1)::text`);
  await sql('select mcd.grant_to($1)', [app.role]);
  await app(`select mcd.memcache_delete('k')`);
  expect([await takeQueued(), await granted(), await install(config)]).toEqual([['k'], '{memcache}', []]);

  await sql(`select mcd.grant_to('public')`);
  expect(await (await roleIn(adminUrl)).value(`select mcd.memcache_delete('k')`)).toBe(true);

  await sql(`grant execute on all functions in schema mcd to ${app.role}`);
  expect((await install(config))[0].reason).toContain('granted to other roles');
  expect(await granted()).toBe('{enqueue,memcache}');

  await sql(`alter default privileges grant execute on functions to ${app.role}; create table more (id int)`);
  await install({ ...config, watch: [{ table: 'more', keys: ['{id}'] }] });
  expect(await granted()).toBe('{enqueue,memcache}');
});

test('with no link, a role that may read everything can dump everything', async () => {
  const { sql, adminUrl } = await bridge();
  const backup = await roleIn(adminUrl);
  await sql(`grant usage on schema mcd to ${backup.role}; grant select on mcd.link to ${backup.role}`);
  // As pg_dump does.
  expect(await backup('set row_security = off; select * from mcd.link')).toEqual([]);
});

const WAITING = `select count(*)::int from pg_locks where not granted and relation = $1::regclass
  and database = (select oid from pg_database where datname = current_database())`;

test('new keys wait for a transaction that has queued the old ones', async () => {
  const { url, sql, config } = await bridge({ postgres: { lockTimeoutMs: 30_000 } });
  const writer = await sqlSession(url);
  await writer(`begin; update routes set target = 'x'`);
  const installing = install({ ...config, watch: [{ table: 'routes', keys: ['new:{did}'] }] });
  await until(() => sql.value(WAITING, ['routes']));
  await writer('commit');
  expect(await installing).not.toEqual([]);
});

test.each([
  ['tables', 'create table a (id int); create table b (id int)', ['a', 'b']],
  [
    'partitions',
    `create table t (id int) partition by list (id);
     create table a partition of t for values in (1); create table b partition of t for values in (2)`,
    ['t'],
  ],
])('install gives way to a writer that takes two %s in the other order', async (_, schema, tables) => {
  const { url, sql, config, takeQueued } = await bridge({
    schema,
    watch: [],
    postgres: { lockTimeoutMs: 30_000 },
  });
  const writer = await sqlSession(url);
  await writer('begin; insert into b values (2)');
  const installing = install({ ...config, watch: tables.map((table) => ({ table, keys: ['{id}'] })) });
  // After a second PostgreSQL has looked at our wait, and will find a deadlock only on the writer's side.
  const since = await until(async () => (await sql.value(WAITING, ['b'])) && performance.now());
  await until(() => performance.now() > since + 1200, 'the wait to have lasted');
  await writer('insert into a values (1); commit');
  await installing;
  await sql('delete from a');
  expect(await takeQueued()).toEqual(['1']);
});

test('a publication of all tables stops the first install, unless forced', async () => {
  const { adminUrl, run } = await emptyDatabase();
  await (await sqlSession(adminUrl))('create publication everything for all tables');
  expect(await run('install')).toMatchObject({
    code: 1,
    output: expect.stringMatching(/everything.*--force/),
  });
  expect([await run('install', '--force'), await run('install')]).toMatchObject([{ code: 0 }, { code: 0 }]);
});

test.each(['mcd.memcache_delete', 'MEMCACHE_DELETE '])(
  'uninstall stops at a function that calls %s',
  async (name) => {
    const { sql, config } = await bridge();
    await sql(
      `create function forget() returns void language plpgsql as $$ begin perform ${name}('k'); end $$`,
    );
    await expect(uninstall(config)).rejects.toThrow('would fail without schema mcd: forget()');
    expect(await uninstall(config, { force: true })).not.toEqual([]);
  },
);
