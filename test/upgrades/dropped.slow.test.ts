// Schema mcd after a schema tool has dropped some of it, and left the triggers.
import { expect, test } from 'vitest';
import { SCHEMA_OBJECTS } from '../../adapters/postgres/formats/schema-objects.js';
import { install } from '../../adapters/postgres/index.js';
import { planRebuild } from '../../adapters/postgres/install/rebuild.js';
import { readAudit } from '../../adapters/postgres/trust/auditor.js';
import { agi } from '../rig/agi.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { until } from '../rig/process.js';
import { bridge, LOOKUP_ROUTES, roleIn, sqlSession } from '../support/fixtures.js';
import { linked } from '../support/linked.js';
import { fakeKamailio } from '../support/switch-nodes.js';

const lookups = [...LOOKUP_ROUTES, { ...LOOKUP_ROUTES[0], key: 'auto:{did}', watch: 'auto' }];

/** A statement for each object that PostgreSQL says is there, other than the triggers' functions. */
const DROPS = `
  select format('drop %s if exists %s cascade', type, identity) as sql, type || ' ' || identity as object
  from pg_depend, pg_identify_object(classid, objid, 0)
  where refobjid = 'mcd'::regnamespace and identity !~ '_seq$' and identity !~ '^mcd[.](watch|rows)_'
  union all select format('alter table if exists %s alter %I drop identity', attrelid::regclass, attname), 'sequence'
  from pg_attribute join pg_class c on c.oid = attrelid where relnamespace = 'mcd'::regnamespace and attidentity <> ''
  order by 1`;

const SHAPE = `
  select array(select md5(pg_get_functiondef(oid)) || array(select unnest(proacl)::text order by 1)::text
               from pg_proc where pronamespace = 'mcd'::regnamespace order by 1) as functions,
    array(select concat(relname, ' ', attname, ' ', attidentity) from pg_class c join pg_attribute on attrelid = c.oid
          where relnamespace = 'mcd'::regnamespace order by 1) as columns,
    array(select pg_get_constraintdef(oid) from pg_constraint where connamespace = 'mcd'::regnamespace order by 1) as constraints`;

const WRITES = `
  begin; insert into routes values ('300', 'carol'), ('400', 'dave'); update routes set target = target || '.';
  update routes set target = 'erin' where did = '300'; delete from routes where did = '400'; commit;
  begin isolation level repeatable read; truncate routes; insert into routes values ('100', 'alice'); commit`;

async function installed(options = {}) {
  const node = await fakeKamailio();
  const refresh = [{ table: 'routes', kamailio: node.url, command: 'dispatcher.reload' }];
  const rig = await bridge({ lookups, refresh, ...options });
  const drops = await rig.sql(DROPS);
  const drop = async (kinds: RegExp) => {
    // A running daemon may deadlock with a drop.
    for (const { sql, object } of drops) if (kinds.test(object)) await rig.sql(sql).catch(() => rig.sql(sql));
  };
  return { ...rig, node, drops, drop };
}

test('every single object is missed, fails no write, and is put back', { timeout: 600_000 }, async () => {
  const { sql, config, drops } = await installed({
    database: `encoding 'LATIN1' locale 'C'`,
  });
  expect(drops).toHaveLength(SCHEMA_OBJECTS.length);
  const whole = await sql(SHAPE);
  for (const drop of drops) {
    await sql(drop.sql);
    await sql(WRITES);
    expect(await readAudit({ query: sql }, null), drop.sql).toHaveProperty('missing');
    // The functions are many and alike, so they are spared the rest of an install.
    if (drop.object.startsWith('function')) await sql((await planRebuild({ query: sql })).at(-1).sql);
    else await install(config);
    expect(await sql(SHAPE), drop.sql).toEqual(whole);
  }
  await install(config);
  expect(await install(config)).toEqual([]);
});

test.each([
  ['the outbox', /^table mcd.outbox$/],
  ['the changes', /^table mcd.changes$/],
  ['the catalogue', /^table mcd.catalogue$/],
  ['what drizzle-kit drops', /^(table|view|type)/],
  ['everything', /./],
])('without %s a daemon answers from PostgreSQL, and caches again after install', async (_, what) => {
  const { sql, config, daemon, drop, node, memcached } = await installed();
  const running = await daemon({ listen: { agi: 0 } });
  const answer = (target: string) =>
    until(async () => {
      const replies = await Promise.all(
        ['did', 'auto'].map((key) => agi(running.port('agi'), `mcdget,V,${key}:100`)),
      );
      return replies.every(({ V }) => V === target);
    }, target);
  await until(() => answer('alice').then(() => memcached.peek('did:100')));
  await drop(what);
  await sql(`update routes set target = 'bob'`);
  await answer('bob');
  await until(() => running.logs('it lacks').length > 0, 'the reason');

  node.calls.length = 0;
  await install(config);
  const answers = new Set();
  await until(async () => {
    for (const key of ['did', 'auto']) answers.add((await agi(running.port('agi'), `mcdget,V,${key}:100`)).V);
    return String(await memcached.raw('get did:100\r\n')).includes('bob');
  }, 'caching');
  expect([...answers]).toEqual(['bob']);
  await node.called(1);
  await sql(`update routes set target = 'carol'`);
  await answer('carol');
});

test.each([
  [/^(table|view|type)/, []],
  [/^function/, []],
  [/./, ['--force']],
])('uninstall works without %s %j', async (kinds, flags) => {
  const { sql, written, drop } = await installed();
  await drop(kinds);
  await sql(WRITES);
  expect(await mcdbridge(['uninstall', '-c', writeConfig(written), ...flags])).toMatchObject({ code: 0 });
  expect(await sql.value(`select to_regnamespace('mcd')`)).toBeNull();
  expect(await sql(`select from pg_trigger where tgrelid = 'routes'::regclass`)).toEqual([]);
});

test('queued rows, grants, the owner and a view of the backlog outlast a rebuild', async () => {
  const { sql, config, adminUrl } = await installed();
  const caller = await roleIn(adminUrl);
  await sql(`select mcd.grant_to('${caller.role}'); grant select on mcd.parked to ${caller.role};
    create view waiting as select key from mcd.backlog; update routes set target = 'x' where did = '100';
    select mcd.memcache_set('note', 'kept'); drop function mcd.memcache_delete(text); drop table mcd.seals cascade`);
  const queued = await sql('select * from waiting order by 1');
  await install({ ...config, postgres: { ...config.postgres, url: adminUrl } });
  expect(await sql('select * from waiting order by 1')).toEqual(expect.arrayContaining(queued));
  await caller(`select mcd.memcache_delete('note'); select from mcd.parked`);

  await sql('select mcd.memcache_flush_all(); drop type mcd.operation cascade');
  await install(config);
  expect(await sql(`select op, key from mcd.backlog where key is null or key = 'note'`)).toEqual([
    { op: 'delete', key: 'note' },
    { op: 'delete', key: 'note' },
    { op: 'flush', key: null },
  ]);
});

test('the link outlasts a rebuild, with its password hidden', async () => {
  const { sql, config, url } = await linked();
  await sql(`drop table mcd.outbox cascade`);
  expect(await sql.value(`select mcd.memcache_delete('note')`)).toBe(false);
  expect(sql.notices.join()).toContain('mcd.outbox has been dropped');
  await sql((await install(config, { dryRun: true })).at(-1).sql);
  await (await sqlSession(url))(`select mcd.memcache_set('note', 'kept')`);
  await until(async () => (await sql.value(`select mcd.memcache_get('note')`)) === 'kept');
  expect(await sql.value(`select relrowsecurity from pg_class where oid = 'mcd.link'::regclass`)).toBe(true);
});
