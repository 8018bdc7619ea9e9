// The daemons of an earlier release go on reading schema mcd while it is upgraded.
import { expect, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { parseConfig } from '../../src/config/load.js';
import { until } from '../rig/process.js';
import { PATIENT_MS, sqlSession, WATCH_ROUTES } from '../support/fixtures.js';
import { migratedTo } from '../support/migrated.js';

const WAITERS = `select from pg_locks where not granted and relation = $1::regclass
  and database = (select oid from pg_database where datname = current_database())`;

test.each([
  ['seals', 'sweeps'],
  ['sweeps', 'seals'],
  ['sweeps', 'refreshes'],
])('an upgrade gives way to a daemon that reads mcd.%s and then mcd.%s', async (first, second) => {
  const url = await migratedTo(9);
  const [sql, daemon] = [await sqlSession(url), await sqlSession(url)];
  const config = parseConfig({ postgres: { url, lockTimeoutMs: PATIENT_MS }, watch: WATCH_ROUTES });
  await daemon(`begin; select from mcd.${first}`);
  const installing = install(config);
  await until(async () => (await sql(WAITERS, [`mcd.${first}`])).length > 0, 'install to wait');
  await Promise.all([installing, daemon(`select from mcd.${second}; commit`)]);
  expect(await install(config)).toEqual([]);
});
