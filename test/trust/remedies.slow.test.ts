// Each test does what a message tells the operator to do, and sees the message go.
import { expect, test } from 'vitest';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { changeUrl, createDatabase, queryOnce, startPostgres } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { startStandby } from '../rig/standby.js';
import { closing, LOOKUP_ROUTES, ownMemcached, stopping } from '../support/fixtures.js';
import { routing } from '../support/routing.js';

/** The arguments of the first command that `status` advises. */
async function advised(daemon, about: RegExp) {
  const line = await until(async () =>
    (await daemon.cli('status')).stdout.split('\n').find((each) => about.test(each)),
  );
  return /run "mcdbridge ([^"]+)"/.exec(line)?.[1].split(' ') ?? [];
}

test('a server that lists no keys is reported until the operator has emptied it', async () => {
  const memcached = await ownMemcached({ args: ['-X'] });
  const daemon = await (await routing({ servers: 0, cache: { servers: memcached.address } })).start();
  await daemon.trusting();
  await daemon.cli('sweep');
  const remedy = await advised(daemon, /does not list its keys/);
  expect((await daemon.cli('doctor')).stdout).toContain(remedy.join(' '));
  expect(await daemon.cli('sweep', '--emptied', 'nowhere:1')).toMatchObject({
    code: 1,
    output: expect.stringContaining(`they have ${memcached.address}`),
  });

  await memcached.stop().then(memcached.start);
  expect((await daemon.cli(...remedy)).code).toBe(0);
  await daemon.trusting();
  expect((await daemon.cli('status')).stdout).not.toContain('does not list its keys');
});

test('a refused flush is passed over until a sweep, or until the server is emptied', async () => {
  const memcached = await ownMemcached({ args: ['-F'] });
  const { start, sql, drained } = await routing({ servers: 0, cache: { servers: memcached.address } });
  const daemon = await start();
  for (const more of [[], ['--emptied', memcached.address]]) {
    await sql('select mcd.memcache_flush_all()').then(() => drained());
    expect((await daemon.cli(...(await advised(daemon, /refused a flush/)), ...more)).code).toBe(0);
    await daemon.trusting();
  }
});

test.each([
  ['alter table routes disable trigger user', /disabled/],
  ['alter table routes alter target type varchar(9) using upper(target)', /rewritten|changed/],
  ['drop schema mcd cascade', /missing|not installed|out of date/],
])('the remedy after "%s" brings caching back', async (migration, message) => {
  const { start, sql, route, url } = await routing({ servers: 1 });
  const daemon = await start({ postgres: { url, repair: false } });
  await daemon.trusting();
  await daemon.targets();
  await sql(migration);
  expect((await daemon.cli(...(await advised(daemon, message)))).code).toBe(0);
  await daemon.trusting();
  await route('second');
  expect(await daemon.targets()).toEqual(['second']);
});

test('a reader with other servers, or another query, is trusted once its remedy is followed', async () => {
  const { start, on, written } = await routing();
  await (await start(on(0))).trusting();
  const changes = {
    ...on(1),
    lookups: [{ ...LOOKUP_ROUTES[0], query: 'select did from routes where did = $1' }],
  };
  const file = writeConfig({ ...written, ...changes });
  const { stdout } = await mcdbridge(['status', '-c', file]);
  expect(stdout).toContain('run a daemon with the same cache section');
  expect(stdout).toContain('run "mcdbridge install" with the new config');
  await mcdbridge(['install', '-c', file]);
  await start(changes);
  await until(async () => (await mcdbridge(['status', '-c', file])).code === 0);
});

test('/readyz and the metrics show a daemon that gets no audit', async () => {
  const { start, url } = await routing({ servers: 1 });
  let isSilent = false;
  // Swallows each audit, and answers with a notice that has no fields.
  const intercept = (request: string) => isSilent && request.includes('mcd.audit(') && 'N\0\0\0\x05\0';
  const { port } = closing(await startProxy(Number(new URL(url).port), { intercept }));
  const daemon = await start({ postgres: { url: changeUrl(url, { port: String(port) }) } });
  await daemon.trusting();
  expect((await daemon.page('/metrics'))[1]).toContain('mcdbridge_audited 1');
  isSilent = true;
  await until(async () => (await daemon.page('/metrics'))[1].includes('mcdbridge_audited 0'));
  expect(await daemon.page('/readyz')).toEqual([503, expect.stringContaining('has not said in time')]);
  isSilent = false;
  await daemon.trusting();
});

test('with several hosts that hide their WAL, a failover is followed and swept', async () => {
  const primary = stopping(await startPostgres());
  const urls = await createDatabase(primary.url);
  await queryOnce(
    urls.adminUrl,
    `alter function pg_catalog.pg_current_wal_lsn rename to hidden;
     create function pg_catalog.pg_current_wal_lsn() returns pg_lsn language plpgsql as $$ begin raise 'not here'; end $$`,
  );
  const { start, route } = await routing({ urls, servers: 1 });
  const standby = stopping(await startStandby(primary));
  const url = urls.url.replace(/127\.0\.0\.1:\d+/, (first) => `127.0.0.1:${standby.port},${first}`);
  const daemon = await start({ postgres: { url, lookupTimeoutMs: 20_000 } });
  await daemon.trusting();
  await route('second');
  await standby.caughtUp();
  await queryOnce(standby.url, `alter system set primary_conninfo = ''`);
  await standby.stop().then(standby.start);
  await route('lost');
  expect(await daemon.targets()).toEqual(['lost']);

  await primary.stop();
  await standby.promote();
  await until(() => daemon.logs('failed over').length, 'the failover to be noticed');
  await daemon.trusting();
  expect(await daemon.targets()).toEqual(['second']);
});
