// A daemon whose role owns nothing, after mcd.grant_invalidator.
import { expect, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { agi } from '../rig/agi.js';
import { changeUrl } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { bridge, LOOKUP_ROUTES, ROUTES, roleIn } from '../support/fixtures.js';
import { fakeKamailio } from '../support/switch-nodes.js';

const JOINED = {
  key: 'host:{did}',
  query: 'select host from routes join peers on name = target where did = $1',
  watch: 'auto',
};

async function granted() {
  const node = await fakeKamailio();
  const rig = await bridge({
    schema: `${ROUTES}; create table peers (name text primary key, host text); insert into peers values ('alice', 'a')`,
    lookups: [
      ...LOOKUP_ROUTES,
      { ...LOOKUP_ROUTES[0], key: 'auto:{did}', watch: 'auto', consistency: 'strict' },
      JOINED,
    ],
    refresh: [{ table: 'routes', kamailio: node.url, command: 'dispatcher.reload' }],
  });
  const other = await roleIn(rig.adminUrl);
  await rig.sql('select mcd.grant_invalidator($1)', [other.role]);
  const postgres = {
    ...rig.config.postgres,
    url: changeUrl(rig.url, { username: other.role, password: other.role }),
  };
  return { ...rig, node, other, postgres };
}

test('its daemon delivers, sweeps and refreshes, and says that it cannot repair', async () => {
  const { sql, other, postgres, daemon, node, memcached, drained } = await granted();
  await sql(`grant select on routes, peers to ${other.role}`);
  const running = await daemon({ postgres: { url: postgres.url }, listen: { agi: 0 } });
  const get = async (key: string) => (await agi(running.port('agi'), `mcdget,V,${key}:100`)).V;
  const all = () => Promise.all(['did', 'auto', 'host'].map(get));
  await until(() => all().then(() => memcached.peek('did:100')));
  await sql(`update routes set target = 'bob' where did = '100'; insert into peers values ('bob', 'b')`);
  await drained();
  expect(await all()).toEqual(['bob', 'bob', 'b']);
  await node.called(1);
  await other('select mcd.sweep()');
  await until(async () => !(await memcached.peek('did:100')));
  expect(running.logs('denied')).toEqual([]);

  await sql('alter table routes alter target type varchar(20)');
  await until(() => running.logs('this role does not own it').length > 0);
});

test('a join that it may not read retires the lookup', async () => {
  const { sql, postgres, invalidator, lookups, drained, log } = await granted();
  await invalidator({ postgres });
  for (const host of ['b', 'c']) {
    await lookups.get(lookups.match('host:100'));
    await sql('update peers set host = $1', [host]);
    await drained();
    expect(String(await lookups.get(lookups.match('host:100')))).toBe(host);
  }
  expect(JSON.stringify(log.lines)).toContain('the whole lookup is retired');
});

test('it cannot change what other roles run, or read the link', async () => {
  const { other } = await granted();
  for (const statement of [
    'select from mcd.link',
    `update mcd.catalogue set entry = '{}'`,
    `insert into mcd.catalogue (id, entry) values ('', '{}')`,
    'delete from mcd.listings',
    `insert into mcd.rules values ('', '', '{}')`,
    `update mcd.seals set plan = '{}'`,
    `select mcd.grant_invalidator('public')`,
    'create table mcd.mine ()',
  ])
    await expect(other(statement), statement).rejects.toThrow(/permission denied/);
});

test('the grant covers the tables of a later migration, and of a rebuild', async () => {
  const { sql, other, config } = await granted();
  await sql(`revoke all on mcd.changes from ${other.role}; drop function mcd.grant_invalidator;
    delete from mcd.additive_migrations where version = (select max(version) from mcd.additive_migrations)`);
  await install(config);
  await other('delete from mcd.changes');
  await sql('drop table mcd.outbox cascade');
  await install(config);
  await other('delete from mcd.outbox');
});
