import { expect, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { queryOnce, startPostgres } from '../rig/postgres.js';
import { freePort, until } from '../rig/process.js';
import { fakeServer } from '../rig/proxy.js';
import { startStandby } from '../rig/standby.js';
import { closing, stopping } from '../support/fixtures.js';
import { routing } from '../support/routing.js';

const onPorts = (url: string, ports: number[], query = '') =>
  url.replace(/127\.0\.0\.1:\d+/, ports.map((port) => `127.0.0.1:${port}`).join()) + query;

async function pair() {
  const primary = stopping(await startPostgres());
  const rig = await routing({ postgresUrl: primary.url });
  const standby = stopping(await startStandby(primary));
  /** Tells which server a lookup's query runs on. */
  function lookupPort(url: string, lookupTimeoutMs = 20_000) {
    const source = closing(new PostgresLookupSource({ ...rig.config.postgres, url, lookupTimeoutMs }));
    return async () => Number((await source.query('select inet_server_port()', [])).value);
  }
  return { ...rig, primary, standby, lookupPort };
}

test.each([
  ['is dead', '?target_session_attrs=read-write'],
  ['is dead', ''],
  ['keeps running', '?target_session_attrs=read-write'],
])('the daemon follows a failover when the former primary %s (%s)', async (fate, query) => {
  const { primary, standby, url, start, route } = await pair();
  const ports = query ? [primary.port, standby.port] : [standby.port, primary.port];
  const daemon = await start({ postgres: { url: onPorts(url, ports, query), lookupTimeoutMs: 20_000 } });
  expect([(await daemon.cli('install')).code, await daemon.targets()]).toEqual([0, ['first']]);
  await route('second');
  expect(await daemon.targets()).toEqual(['second']);

  await standby.caughtUp();
  if (fate === 'is dead') await primary.stop();
  await standby.promote();
  const there = (sql: string) => queryOnce(standby.urlFor(url), sql);
  await until(async () => (await there(`select from pg_stat_activity where query ilike 'listen%'`)).length);
  await until(
    async () => (await there(`select from pg_stat_activity where application_name ~ 'audit'`)).length,
  );
  await there(`update routes set target = 'third'`);
  await until(async () => (await daemon.targets()).join() === 'third');
  await daemon.trusting();
  expect((await daemon.cli('status')).code).toBe(0);
  expect(daemon.output + (await daemon.cli('check')).output).not.toContain('secret-');
});

test('lookups go where target_session_attrs says, past a host that is silent', async () => {
  const { primary, standby, url, lookupPort } = await pair();
  const silent = closing(await fakeServer(() => {}));
  const portFor = (target: string) =>
    lookupPort(
      onPorts(url, [silent.port, standby.port, primary.port], `?target_session_attrs=${target}`),
      2900,
    )();
  for (const target of ['any', 'primary', 'read-write']) expect(await portFor(target)).toBe(primary.port);
  for (const target of ['standby', 'prefer-standby', 'read-only'])
    expect(await portFor(target)).toBe(standby.port);
});

test('pooled connections leave a primary that has been made read-only', async () => {
  const { primary, standby, url, lookupPort } = await pair();
  const port = lookupPort(onPorts(url, [primary.port, standby.port], '?target_session_attrs=read-write'));
  expect(await port()).toBe(primary.port);
  await queryOnce(primary.url, 'alter system set default_transaction_read_only = on');
  await queryOnce(primary.url, 'select pg_reload_conf()');
  await until(() =>
    port().then(
      () => false,
      (error) => error.message.includes('a read-only primary'),
    ),
  );
  await standby.promote();
  expect(await until(port)).toBe(standby.port);
});

test('with no primary, commands say what each host is and lookups use the standby; a wrong password stops run', async () => {
  const { primary, standby, url, written, lookupPort } = await pair();
  const dead = await freePort();
  const run = (command: string, url: string) =>
    mcdbridge([command, '-c', writeConfig({ ...written, postgres: { url } })]);
  const noPrimary = onPorts(url, [dead, standby.port]);
  const install = await run('install', noPrimary);
  expect(install.output).toMatch(new RegExp(`${dead}: .*ECONNREFUSED.*${standby.port}: a standby`));
  expect(await lookupPort(noPrimary)()).toBe(standby.port);
  const refused = await run('run', onPorts(url.replace('secret-', 'secret-x'), [dead, primary.port]));
  expect([refused.code, refused.output]).toEqual([1, expect.stringContaining('password authentication')]);
  expect(install.output + refused.output).not.toContain('secret-');
});
