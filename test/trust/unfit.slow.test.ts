// Watches and refreshes that a migration has left without their column or their table.
import { describe, expect, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { Lookups } from '../../src/index.js';
import { until } from '../rig/process.js';
import { closing, recordingLog, sqlSession } from '../support/fixtures.js';
import { column, SHOP, sharing } from '../support/owners.js';
import { fakeKamailio } from '../support/switch-nodes.js';

const AUTO = column('user', 'name', 'users');
const plain = (table: string) => ({ ...column('user', 'name', table), watch: undefined });
const watching = (table: string, keys = [AUTO.key]) => ({
  lookups: [plain(table)],
  watch: [{ table, keys }],
});

async function migrating(schema = SHOP) {
  const rig = await sharing(schema);
  const reasonsOf = (message: string) =>
    rig.log.lines.filter((line) => line.message === message).map(({ reason }) => reason);
  return {
    ...rig,
    cannotRepair: (reason: RegExp) =>
      until(() => reasonsOf('cannot repair').some((each) => reason.test(each)), `cannot repair: ${reason}`),
    /** As a daemon or `openBridge` reads, knowing its watches. */
    told(config: object) {
      const service = rig.service(config);
      const { postgres, lookups, watch } = service.config;
      const source = closing(new PostgresLookupSource(postgres));
      const reader = new Lookups(rig.client, source, lookups, { watch, log: recordingLog() });
      const doubts = () => reader.trust.check().then(() => reader.trust.audit.doubts);
      const admits = (key: string) => doubts().then(() => reader.trust.admits(key));
      const ready = () => until(async () => (await doubts()).length === 0, 'no doubts');
      return { ...service, doubts, admits, ready };
    },
  };
}

describe('what is listed and does not fit', () => {
  test.each([
    ['beside a watch', [{ table: 'users', keys: 'u:{id}' }]],
    ['alone', []],
  ])('a refresh %s stays reported, refreshes everything meanwhile, and resumes', async (_, watch) => {
    const { service, sql, daemon, cannotRepair, drained } = await migrating();
    const node = await fakeKamailio();
    const [one, all] = [
      ['htable.delete', 'users', '{id}'],
      ['htable.reload', 'users'],
    ];
    const calls = service({
      watch,
      refresh: [{ table: 'users', kamailio: node.url, command: one, all, columns: ['name'] }],
    });
    await calls.install();
    await daemon(calls.written);
    async function after(change: string) {
      await drained();
      await until(async () => (await sql('select from mcd.refreshes')).length === 0);
      node.calls.length = 0;
      await sql(change);
      await node.called(1);
      return node.calls;
    }

    await sql('alter table users rename name to label');
    await cannotRepair(/no column name/);
    expect(await calls.run('status')).toMatchObject({
      code: 3,
      stdout: expect.stringMatching(/no column name/),
    });
    expect(await after(`update users set label = 'Bea'`)).toEqual([all]);

    expect(await after('alter table users rename label to name')).toEqual([all]);
    await until(async () => (await calls.run('status')).code === 0);
    expect(await after(`update users set name = 'Cy'`)).toEqual([['htable.delete', 'users', '1']]);
  });

  test("a watch is passed over by every reader, through another owner's install, and resumes", async () => {
    const { told, sql, client, cannotRepair, drained } = await migrating();
    const roles = told({ name: 'roles', watch: [{ table: 'users', keys: 'role:{role}' }] });
    const other = told({ name: 'other', watch: [{ table: 'users', keys: 'u:{id}' }] });
    await roles.install();
    await other.install();
    await sql('alter table users rename role to rank');
    await cannotRepair(/no column role/);
    expect([await other.install(), await other.admits('role:admin')]).toEqual([[], false]);

    // Clients that pass nothing over still get the deletes of the watch that fits.
    await client.set('u:1', 'old');
    await sql(`update users set name = 'Bea'`);
    await drained();
    expect(await client.get('u:1')).toBeUndefined();

    await client.set('role:admin', 'old');
    await sql('alter table users rename rank to role');
    await roles.ready();
    expect(await client.get('role:admin')).toBeUndefined();
  });

  test('a table that is gone is named in the log', async () => {
    const { service, sql, cannotRepair } = await migrating();
    await service({ watch: [{ table: 'users', keys: 'u:{id}' }] }).install();
    await sql('alter table users rename to people');
    await cannotRepair(/public.users does not exist/);
  });
});

describe('a roll-out of the corrected config', () => {
  test("replaces a table's only watch, whose key column has been renamed", async () => {
    const { service, told, sql } = await migrating();
    const config = watching('users', ['user:{role}']);
    const [old, program] = [told(config), service(config)];
    await old.install({ inUse: true });
    await sql('alter table users rename role to rank');
    const next = told({ lookups: [AUTO] });
    await next.install();
    await next.ready();
    await sql(`update users set name = 'Bea'; insert into users values (2); delete from users where id = 2`);
    await next.caches('user:1', 'Bea');
    expect([await old.admits('user:1'), await next.install()]).toEqual([false, []]);
    expect(await program.doubts()).not.toEqual([]);
    await sql('truncate users');
  });

  test.each([
    ['renamed', 'alter table users rename to people', watching('people')],
    ['dropped', 'drop table users', { lookups: [column('item', 'name', 'items')] }],
  ])('is ready beside old processes, after a table is %s', async (_, migration, corrected) => {
    const { told, sql } = await migrating();
    const old = told(watching('users'));
    await old.install({ inUse: true });
    await old.caches('user:1', 'Ann');
    await sql(migration);
    const next = told(corrected);
    await next.install();
    await next.ready();
    expect(await old.doubts()).toContainEqual(
      expect.objectContaining({ subject: 'table public.users', patterns: [AUTO.key] }),
    );
  });

  test.each([
    ['a move to another schema', 'alter table users set schema app', watching('app.users')],
    ['the same, by search_path', 'alter table users set schema app', watching('users')],
    ['the end of one of its keys', 'select', watching('users')],
  ])('lets the old watch go after %s', async (_, migration, corrected) => {
    const { service, told, sql, age } = await migrating(`${SHOP}; create schema app`);
    const path = 'public,app';
    const keys = migration === 'select' ? [AUTO.key, 'role:{role}'] : undefined;
    await service({ path, watch: watching('users', keys).watch }).install({ inUse: true });
    await sql(migration);
    await service({ path, ...corrected }).install();
    await sql(`update mcd.catalogue set used_at = now() - interval '20 s'`);
    const next = told({ path, ...corrected });
    await next.ready();
    const renewed = `select from mcd.catalogue join mcd.listings l on l.entry = id
      where not listed and used_at > now() - interval '19 s'`;
    expect(await sql(renewed)).toEqual([]);
    await age();
    await next.install();
    await sql(`set search_path = ${path}; update users set name = 'Bea'`);
    await next.caches('user:1', 'Bea');
  });

  test("does not let a tenant's old process rely on another tenant's watch", async () => {
    const { told, service, sql } = await migrating(
      `${SHOP}; create schema b; create table b.users (like users)`,
    );
    const { watch } = watching('users');
    const [a, b] = ['public', 'b'].map((path) => told({ path, watch }));
    await a.install({ inUse: true });
    await b.install();
    await service({ path: 'public' }).install();
    await sql('alter table users disable trigger user');
    expect(await a.admits('user:1')).toBe(false);
    await b.ready();
  });
});

test.each([
  [
    'a table that is swapped out',
    SHOP,
    `create table next (like users) partition by list (id); create table part partition of next default;
     alter table users rename to old; alter table next rename to users`,
  ],
  [
    'a detached partition',
    `create table users (id int, name text) partition by list (id);
     create table old partition of users for values in (0); create table part partition of users default`,
    'alter table users detach partition old',
  ],
])('a long read of %s does not hold up the repair', async (_, schema, migration) => {
  const { told, sql, url, triggered, running, invalidator } = await migrating(schema);
  const next = told({ lookups: [AUTO], watch: [{ table: 'users', keys: 'u:{id}' }] });
  await next.install();
  const dump = await sqlSession(url);
  await dump(`begin; ${migration}; insert into users values (1, 'Bea'); commit; begin; table old`);
  await next.ready();
  await next.caches('user:1', 'Bea');
  await sql(`insert into old values (0, 'x'); update users set name = 'Cy'`);
  await next.caches('user:1', 'Cy');
  expect(await triggered()).toContain('old');

  await running.stop();
  await dump('commit');
  await invalidator();
  await until(async () => !(await triggered()).includes('old'), 'the old triggers to go');
  await until(async () => (await next.install({ dryRun: true })).length === 0, 'nothing to be left');
});
