// Only a database that cannot be asked keeps the cache trusted without an audit.
import pg from 'pg';
import { expect, test } from 'vitest';
import { connectFault, faultOf, queryFault } from '../../adapters/postgres/connection/faults.js';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { PostgresAuditor } from '../../adapters/postgres/trust/auditor.js';
import { rulesOf } from '../../src/client/placement/placement.js';
import { Lookups } from '../../src/index.js';
import { queryOnce } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { bridge, closing, LOOKUP_ROUTES, recordingLog } from '../support/fixtures.js';

const sent = (code: string) => Object.assign(new pg.DatabaseError('no', 0, 'error'), { code });
const reset = Object.assign(new Error('read ECONNRESET'), { syscall: 'read' });

test.each([
  ['a bug', new TypeError('x is not a function'), 'unknown', 'unknown'],
  ['a reset', reset, 'outage', 'outage'],
  ['a shutdown', sent('57P01'), 'outage', 'outage'],
  ['too many connections', sent('53300'), 'full', 'full'],
  ['a wrong password', sent('28P01'), 'login', 'login'],
  ['a missing grant', sent('42501'), 'login', 'denied'],
])('%s, on connecting and in a query', (_, error, ...faults) => {
  expect([faultOf(connectFault(error, 1)), faultOf(queryFault(error, 1))]).toEqual(faults);
});

test('a TypeError in the audit is no outage', async () => {
  const { config } = await bridge();
  const failing = (error: unknown) =>
    new PostgresAuditor({ query: () => Promise.reject(queryFault(error, 1)) }).ask({
      rules: rulesOf(config.cache),
      lookups: [],
    });
  await expect(failing(new TypeError('a bug'))).rejects.toThrow('a bug');
  expect(await failing(reset)).toBeUndefined();
});

test.each([
  ['is full', 'alter database $db connection limit 0', 'alice', /cannot be asked whether the cache is true/],
  ['shuts the role out', 'revoke connect on database $db from public, $db', 'failed', /permission denied/],
])('a database that %s', async (_, closeDoor, cached, logged) => {
  const { client, config, url, adminUrl } = await bridge({ lookups: LOOKUP_ROUTES });
  const log = recordingLog();
  const reader = new Lookups(client, closing(new PostgresLookupSource(config.postgres)), config.lookups, {
    log,
  });
  const read = (key: string) => reader.get(reader.match(key)).then(String, () => 'failed');
  expect(await read('did:100')).toBe('alice');
  const name = new URL(url).pathname.slice(1);
  await queryOnce(adminUrl, closeDoor.replaceAll('$db', name));
  await queryOnce(adminUrl, 'select pg_terminate_backend(pid) from pg_stat_activity where usename = $1', [
    name,
  ]);
  await until(() => log.lines.length, 'the audit to be given up');
  expect(JSON.stringify(log.lines)).toMatch(logged);
  expect([await read('did:100'), await read('did:200')]).toEqual([cached, 'failed']);
});
