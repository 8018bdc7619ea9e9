// Changes that only one sealed fact shows, and the sweeps that `install` orders for them.
import { expect, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { AUDIT_LIFE_MS } from '../../src/trust/audit.js';
import { queryOnce, startPostgres } from '../rig/postgres.js';
import { bridge, LOOKUP_ROUTES, ROUTES, stopping } from '../support/fixtures.js';

const causes = async (url) =>
  (await queryOnce(url, 'select cause from mcd.broken_seals()')).map(({ cause }) => cause);

test.each([
  [
    'another table that takes the name for a moment',
    `alter table routes rename to away; create table routes (like away); drop table routes; alter table away rename to routes`,
    'renamed',
  ],
  [
    'a trigger function that is replaced',
    `do $$ begin execute format('create or replace function %s returns trigger language plpgsql security definer as %L',
       (select oid::regprocedure from pg_proc where proname like 'watch_routes%update'), 'begin return null; end'); end $$`,
    'a trigger on',
  ],
])('%s breaks a seal', async (_, migration, cause) => {
  const { sql, url } = await bridge({ lookups: LOOKUP_ROUTES });
  expect(await causes(url)).toEqual([]);
  await sql(migration);
  expect(await causes(url)).toContainEqual(expect.stringContaining(cause));
});

test('a crash breaks the seal of an unlogged table, and of no other', async () => {
  const postgres = stopping(await startPostgres());
  const { url } = await bridge({
    postgresUrl: postgres.url,
    schema: `${ROUTES}; create unlogged table calls (id int)`,
    watch: [
      { table: 'routes', keys: 'did:{did}' },
      { table: 'calls', keys: 'call:{id}' },
    ],
  });
  await postgres.stop();
  await postgres.start();
  expect(await causes(url)).toEqual(['public.calls is unlogged, and PostgreSQL has restarted']);
});

test('a watch that is edited has its keys swept', async () => {
  const watch = { table: 'routes', keys: ['did:{did}'] };
  const { sql, config } = await bridge({ watch: [{ ...watch, columns: ['note'] }] });
  await install({ ...config, watch: [watch] });
  expect(await sql('select patterns from mcd.sweeps')).toEqual([{ patterns: ['did:{did}'] }]);
});

test('the sweep for an edited query waits until no reader can be filling from the old one', async () => {
  const { sql, config } = await bridge({ lookups: LOOKUP_ROUTES });
  const before = await sql.value('select now()::text');
  await install({
    ...config,
    lookups: [{ key: 'did:{did}', query: 'select note from routes where did = $1' }],
  });
  const delayMs = await sql.value(`select 1000 * date_part('epoch', not_before - $1) from mcd.sweeps`, [
    before,
  ]);
  expect(delayMs).toBeGreaterThanOrEqual(AUDIT_LIFE_MS);
});
