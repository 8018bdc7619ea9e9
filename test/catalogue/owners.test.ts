import { expect, test } from 'vitest';
import { uninstall } from '../../adapters/postgres/index.js';
import { openBridge } from '../../bridge/index.js';
import { until } from '../rig/process.js';
import { closing, recordingLog, sqlSession } from '../support/fixtures.js';
import { column, sharing } from '../support/owners.js';

const NAME = column('user', 'name', 'users');
const ROLE = column('role', 'role', 'users');
const ITEM = column('item', 'name', 'items');

test("one owner's install leaves another's alone, and status lists both", async () => {
  const { service, sql } = await sharing();
  const accounts = service({ name: 'accounts', lookups: [NAME, ITEM] });
  const billing = service({ name: 'billing', lookups: [ROLE], watch: [{ table: 'items', keys: 'i:{id}' }] });
  await accounts.install();
  await billing.install();
  expect([await accounts.install(), await billing.install()]).toEqual([[], []]);
  await Promise.all([accounts.caches('user:1', 'Ann'), billing.caches('role:1', 'admin')]);
  await sql(`update users set name = 'Bea'; update users set role = 'guest'`);
  await Promise.all([accounts.caches('user:1', 'Bea'), billing.caches('role:1', 'guest')]);

  await service({ name: 'accounts', lookups: [NAME] }).install();
  const [text, json] = await Promise.all([billing.run('status'), billing.run('status', '--json')]);
  expect(text.stdout).toMatch(
    /^owner +accounts in schema public: lookup user:\{id\}; kept while in use: lookup item:\{id\}$/m,
  );
  expect(JSON.parse(json.stdout).owners).toEqual([
    { name: 'accounts', schema: 'public', listed: ['lookup user:{id}'], kept: ['lookup item:{id}'] },
    {
      name: 'billing',
      schema: 'public',
      listed: ['lookup role:{id}', 'the watch of public.items'],
      kept: [],
    },
  ]);
});

test('through a rolling deploy and its rollback, both versions are cached and neither is ever old', async () => {
  const { service, sql } = await sharing();
  const [old, next] = ['name', 'role'].map((name) => service({ lookups: [column('user', name, 'users')] }));
  let n = 0;
  async function write() {
    await sql(`update users set name = 'n${++n}'; update users set role = 'r${n}'`);
    expect([await old.read('user:1'), await next.read('user:1')]).toEqual([`n${n}`, `r${n}`]);
  }
  await old.install({ inUse: true });
  // The deploy, an old process that restarts, a new one, and the rollback.
  for (const version of [next, old, next, old]) {
    let installed = false;
    const installing = version.install({ inUse: true }).finally(() => (installed = true));
    while (!installed) await write();
    await installing;
    await Promise.all([old.caches('user:1', `n${n}`), next.caches('user:1', `r${n}`)]);
    await write();
  }
});

test('tenants with one config and a schema each are cached apart', async () => {
  const { service, sql } = await sharing(`create schema a; create schema b;
    create table a.users as select 1 as id, 'Ann' as name; create table b.users as select 1 as id, 'Bob' as name`);
  const [a, b] = ['a', 'b'].map((path) => service({ path, lookups: [NAME] }));
  await a.install();
  await a.caches('user:1', 'Ann');
  expect([await b.read('user:1'), await b.doubts()]).toEqual([
    'Bob',
    [expect.stringContaining('search_path')],
  ]);
  await b.install();
  await Promise.all([a.caches('user:1', 'Ann'), b.caches('user:1', 'Bob')]);
  await sql(`update a.users set name = 'Amy'; update b.users set name = 'Ben'`);
  await Promise.all([a.caches('user:1', 'Amy'), b.caches('user:1', 'Ben')]);
  expect([await a.install(), await b.install()]).toEqual([[], []]);
});

test('with skipInvalid, old code starts without a column, and only that lookup fails', async () => {
  const { service, sql } = await sharing();
  const old = service({ lookups: [ROLE, NAME], watch: [{ table: 'gone', keys: 'g:{id}' }] });
  await service({ lookups: [ROLE, NAME] }).install({ inUse: true });
  await sql('alter table users drop role');
  await expect(openBridge(old.written, { install: true })).rejects.toThrow('column "role" does not exist');

  const log = recordingLog();
  const opened = closing(await openBridge(old.written, { install: true, skipInvalid: true, log }));
  expect(log.lines.filter(({ message }) => message === 'left out of the install')).toMatchObject([
    { reason: expect.stringContaining('lookup role:{id}') },
    { reason: expect.stringContaining('table gone') },
  ]);
  await expect(opened.get('role:1')).rejects.toThrow('column "role" does not exist');
  await old.caches('user:1', 'Ann');
  await sql(`update users set name = 'Bea'`);
  expect(await opened.get('user:1')).toBe('Bea');
  expect(await old.run('install', '--skip-invalid')).toMatchObject({
    code: 0,
    output: expect.stringContaining('left out: lookup role:{id}'),
  });
});

test('a lookup is added beside an open writer with no lock, and is not cached until that ends', async () => {
  const { service, url, triggered } = await sharing(undefined, { lockTimeoutMs: 1000 });
  await service({ name: 'accounts', lookups: [NAME] }).install();
  const writer = await sqlSession(url);
  // The trigger does not compare this column yet, so it records nothing.
  await writer(`begin; update users set role = 'guest'`);
  const billing = service({ name: 'billing', lookups: [ROLE] });
  await billing.install();
  expect(await billing.doubts()).toEqual([expect.stringContaining('is still writing')]);
  expect([await billing.read('role:1'), await billing.read('role:1')]).toEqual(['admin', 'admin']);
  await writer('commit');
  await billing.caches('role:1', 'guest');
  await writer(`update users set role = 'owner'`);
  await billing.caches('role:1', 'owner');
  expect(await triggered()).toEqual(['users']);
});

test('uninstall removes one owner, whose readers are never old, and the last one takes schema mcd', async () => {
  const { service, sql, triggered, queries, running } = await sharing();
  const accounts = service({ name: 'accounts', lookups: [NAME] });
  const shop = service({ name: 'shop', lookups: [NAME, ROLE, ITEM] });
  await accounts.install();
  await shop.install();
  await shop.caches('item:1', 'pen');
  await expect(uninstall(service({ name: 'shpo' }).config)).rejects.toThrow(
    /owners are: .*shop in schema public/,
  );

  let [done, n] = [false, 0];
  const removing = uninstall(shop.config).finally(() => (done = true));
  await until(async () => !(await triggered()).includes('items') || void (await shop.read('item:1')));
  do {
    await sql(`update items set name = '${++n}'`);
    expect(await shop.read('item:1')).toBe(String(n));
  } while (!done || n < 5);
  await removing;
  expect([await triggered(), await queries()]).toEqual([['users'], [NAME.query]]);
  await accounts.caches('user:1', 'Ann');
  await sql(`update users set name = 'Bea'`);
  await accounts.caches('user:1', 'Bea');

  await running.stop();
  await uninstall(accounts.config);
  expect([await triggered(), await sql.value(`select to_regnamespace('mcd')`)]).toEqual([[], null]);
});
