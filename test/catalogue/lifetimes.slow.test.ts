// What stays in the catalogue, and what goes.
import { expect, test } from 'vitest';
import { uninstall } from '../../adapters/postgres/index.js';
import { queryOnce } from '../rig/postgres.js';
import { freePort, until } from '../rig/process.js';
import { column, sharing } from '../support/owners.js';
import { fakeKamailio } from '../support/switch-nodes.js';

const NAME = column('user', 'name', 'users');
const ROLE = column('role', 'role', 'users');
const ITEM = column('item', 'name', 'items');

test('what nobody lists or uses goes by itself, and what is used stays', async () => {
  const { service, sql, age, queries, triggered } = await sharing();
  await service({ lookups: [NAME, ROLE, ITEM], watch: [{ table: 'items', keys: 'i:{id}' }] }).install({
    inUse: true,
  });
  await service({ lookups: [NAME] }).install();
  expect(await triggered()).toEqual(['items', 'users']);
  const old = service({ lookups: [ROLE] });
  await old.caches('role:1', 'admin');
  await sql(
    `update mcd.catalogue set used_at = used_at - interval '1 h' where entry ->> 'key' is distinct from '${ROLE.key}'`,
  );
  await until(async () => (await triggered()).length === 1);
  expect(await queries()).toEqual([NAME.query, ROLE.query]);

  // A reader that goes on says so again.
  await sql(`update mcd.catalogue set used_at = now() - interval '30 s'`);
  await until(async () => {
    await old.read('role:1');
    return (await sql(`select from mcd.catalogue where used_at > now() - interval '29 s'`)).length;
  });
  await sql(`update users set role = 'guest'`);
  await old.caches('role:1', 'guest');

  // With no daemon to do it, the next install does.
  await age();
  await service({ lookups: [NAME] }).install();
  expect(await queries()).toEqual([NAME.query]);
}, 120_000);

test('without watch: auto the last tenant is cached, and when it goes, another gets none of its values', async () => {
  const { service, sql } = await sharing(`create schema a; create schema b;
    create table a.users as select 1 as id, 'Ann' as name; create table b.users as select 1 as id, 'Bob' as name`);
  const config = {
    lookups: [{ ...NAME, watch: undefined, ttl: 300 }],
    watch: [{ table: 'users', keys: NAME.key }],
  };
  const [a, b] = ['a', 'b'].map((path) => service({ path, ...config }));
  await a.install();
  await a.caches('user:1', 'Ann');
  expect(await b.read('user:1')).toBe('Bob');
  await b.install();
  await until(async () => (await b.doubts()).length === 0);
  await b.caches('user:1', 'Bob');
  await sql(`update a.users set name = 'Amy'; update b.users set name = 'Ben'`);
  await b.caches('user:1', 'Ben');
  expect([await a.read('user:1'), await a.doubts()]).toEqual([
    'Amy',
    [expect.stringContaining('search_path')],
  ]);

  await uninstall(b.config);
  await a.doubts();
  await a.caches('user:1', 'Amy');
});

test("the SQL link and the refreshes are their owner's, and go as soon as it drops them", async () => {
  const { service, sql, adminUrl, triggered, daemon } = await sharing();
  await queryOnce(adminUrl, 'create extension dblink');
  const node = await fakeKamailio();
  const calls = service({
    name: 'calls',
    refresh: [{ table: 'items', kamailio: node.url, command: 'mtree.reload items' }],
    listen: { sql: await freePort() },
    postgres: { linkPassword: 'secret' },
  });
  const counts = () =>
    sql.value(
      'select array[(select count(*) from mcd.link), (select count(*) from mcd.refresh_targets)]::int[]',
    );
  await calls.install({ inUse: true });
  for (const name of [undefined, 'shop']) {
    const other = service({ name, lookups: [ITEM], watch: [{ table: 'items', keys: 'i:{id}' }] });
    await other.install();
    await uninstall(other.config);
  }
  expect([await counts(), await calls.install()]).toEqual([[1, 1], []]);
  const running = await daemon(calls.written);
  await sql(`update items set name = 'ink'`);
  await node.called(1);
  expect(await sql.value(`select mcd.memcache_add('k', 'v')`)).toBe(true);
  await running.stop();

  await service({ name: 'calls' }).install();
  expect([await counts(), await triggered(), await sql('select from mcd.catalogue')]).toEqual([
    [0, 0],
    [],
    [],
  ]);
});

test('uninstall --owner removes a name in every schema, and --all removes every owner', async () => {
  const { service, sql, triggered, running } = await sharing();
  await running.stop();
  await sql('create schema b; create table b.users (like users)');
  for (const path of ['public', 'b']) await service({ name: 'accounts', path, lookups: [NAME] }).install();
  for (const name of [undefined, 'shop', 'till']) await service({ name, lookups: [ITEM] }).install();
  const { run } = service({ name: 'operator' });
  for (const owner of ['accounts', ''])
    expect(await run('uninstall', '--owner', owner)).toMatchObject({ code: 0 });
  expect(await triggered()).toEqual(['items']);
  expect(await sql('select owner from mcd.listings order by 1')).toEqual([
    { owner: 'shop' },
    { owner: 'till' },
  ]);
  expect(await run('uninstall', '--all')).toMatchObject({ code: 0 });
  expect([await triggered(), await sql.value(`select to_regnamespace('mcd')`)]).toEqual([[], null]);
});
