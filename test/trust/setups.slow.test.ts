// Set-ups in which every part works, and a value would go stale all the same.
import { execFileSync } from 'node:child_process';
import { expect, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { queryOnce, startPostgres } from '../rig/postgres.js';
import { tempFolder, until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { startStandby } from '../rig/standby.js';
import { closing, stopping } from '../support/fixtures.js';
import { routing } from '../support/routing.js';

const sees = (daemon, target) => until(async () => (await daemon.targets()).join() === target, target, 5000);

test('postgres.url leads to a standby that lags', async () => {
  const primary = stopping(await startPostgres());
  const { start, url, route, client } = await routing({ postgresUrl: primary.url });
  const standby = stopping(await startStandby(primary));
  const daemon = await start({ postgres: { url: standby.urlFor(url), directUrl: url } });
  await standby.caughtUp();
  await queryOnce(standby.url, 'select pg_wal_replay_pause()');
  await route('second');
  await daemon.targets();
  await queryOnce(standby.url, 'select pg_wal_replay_resume()');
  await standby.caughtUp();
  expect([await daemon.targets(), await client.get('did:1'), await daemon.page('/readyz')]).toEqual([
    ['second'],
    undefined,
    [503, expect.stringContaining('point postgres.url at the primary')],
  ]);
});

test('what a standby answers is not cached, even between two audits', async () => {
  const primary = stopping(await startPostgres());
  const { url, config } = await routing({ postgresUrl: primary.url });
  const standby = stopping(await startStandby(primary));
  const source = closing(new PostgresLookupSource({ ...config.postgres, url: standby.urlFor(url) }));
  expect(await source.query(config.lookups[0].query, ['1'])).toMatchObject({
    value: 'first',
    cacheable: false,
  });
});

test('a failover to a standby that lacks the last commits', async () => {
  const primary = stopping(await startPostgres());
  const { start, url, route, client } = await routing({ postgresUrl: primary.url });
  const first = await start();
  const standby = stopping(await startStandby(primary));
  await standby.stop();
  await route('lost');
  await first.targets();
  await Promise.all([first.stop(), primary.stop()]);
  await standby.start();
  await standby.promote();
  // With the servers' stamps gone, only the database can tell.
  await client.flushAll();
  await client.set('did:1', 'lost');
  const daemon = await start({ postgres: { url: standby.urlFor(url) } });
  expect(await daemon.targets()).toEqual(['first']);
  await daemon.trusting();
  expect([await daemon.targets(), await client.get('did:1')]).toEqual([['first'], 'first']);
});

test('a copy of the data folder is put back', async () => {
  const postgres = stopping(await startPostgres());
  const { start, url, client } = await routing({ postgresUrl: postgres.url });
  const daemon = await start();
  await until(() => daemon.logs('this invalidator is active').length);
  const backup = tempFolder();
  await postgres.stop();
  execFileSync('cp', ['-Rp', postgres.files.data, backup]);
  await postgres.start();
  await queryOnce(url, `update routes set target = 'lost'`);
  await until(
    async () =>
      (await daemon.targets()) &&
      (await queryOnce(url, 'select from mcd.backlog')).length === 0 &&
      (await client.get('did:1')) === 'lost',
  );
  expect(daemon.logs('sweeping')).toEqual([]);
  await postgres.stop();
  execFileSync('sh', ['-c', 'rm -r "$1" && cp -Rp "$2/data" "$1"', 'sh', postgres.files.data, backup]);
  await postgres.start();
  await sees(daemon, 'first');
  await daemon.trusting();
  expect([await daemon.targets(), await client.get('did:1')]).toEqual([['first'], 'first']);
});

test('one name reaches a different memcached for each daemon', async () => {
  const { start, route, memcacheds } = await routing();
  // Each daemon's `localhost` is a host of its own.
  const port = memcacheds[0].port;
  closing(await startProxy(memcacheds[1].port, { listenOn: { host: '127.0.0.2', port } }));
  const cache = { servers: `localhost:${port}` };
  const resolvingTo = (address) => ({
    env: {
      NODE_OPTIONS: `--import=data:text/javascript,${encodeURIComponent(
        `import dns from 'node:dns'; const { lookup } = dns; dns.lookup = (host, ...rest) => lookup(host === 'localhost' ? '${address}' : host, ...rest)`,
      )}`,
    },
  });
  const here = await start({ cache }, resolvingTo('127.0.0.1'));
  await until(() => here.logs('this invalidator is active').length);
  const there = await start({ cache }, resolvingTo('127.0.0.2'));
  await Promise.all([here.targets(), there.targets()]);
  await memcacheds[1].raw('set did:1 0 0 5\r\nstale\r\n');
  await route('second');
  expect([await here.targets(), await there.targets()]).toEqual([['second'], ['second']]);
  await until(async () =>
    (await there.page('/readyz'))[1].includes('addresses that mean the same on every host'),
  );
  expect((await here.page('/readyz'))[0]).toBe(200);

  // Each takes over in turn, and its own memcached has missed what the other delivered.
  await here.stop();
  await there.trusting();
  expect(await there.targets()).toEqual(['second']);
  await route('third');
  await there.stop();
  const again = await start({ cache }, resolvingTo('127.0.0.1'));
  await again.trusting();
  expect(await again.targets()).toEqual(['third']);
});

test('a restart of memcached is no cause for a sweep', async () => {
  const { start, on, memcached, client } = await routing({ servers: 1 });
  const daemon = await start(on(0));
  await until(() => daemon.logs('this invalidator is active').length);
  await memcached.stop();
  await memcached.start();
  await until(async () => (await daemon.targets()) && (await client.get('did:1')));
  await daemon.trusting();
  expect(daemon.logs('swe')).toEqual([]);
});
