import { expect, onTestFinished, test, vi } from 'vitest';
import { throttled } from '../../bridge/daemon/log.js';
import { agi } from '../rig/agi.js';
import { writeConfig } from '../rig/daemon.js';
import { exchange } from '../rig/memcached.js';
import { startPostgres } from '../rig/postgres.js';
import { accepts, freePort, until } from '../rig/process.js';
import { fakeServer } from '../rig/proxy.js';
import { readText } from '../support/docs.js';
import { clientOf, closing, stopping } from '../support/fixtures.js';
import { DIDS, routing } from '../support/routing.js';

test('reloads drop no call and no invalidation', async () => {
  const { start, on, route } = await routing();
  const daemon = await start();
  let reloading = true;
  let rounds = 0;
  const calls = (async () => {
    while (reloading) {
      await route(`v${++rounds}`);
      expect(await daemon.targets()).toEqual([`v${rounds}`]);
    }
  })();
  for (const changes of [on(0, 1), { limits: { connections: 999 } }, on(2, 1, 0), on(0, 1, 2), on(0)]) {
    expect(await Promise.race([daemon.reload(changes), calls])).toBe('reloaded');
  }
  reloading = false;
  await calls;
  expect(rounds).toBeGreaterThan(2);
});

test('a reload changes settings and listeners; a bad one changes nothing', async () => {
  const { start, written, memcached, route } = await routing();
  const daemon = await start();
  const flush = () => exchange({ port: daemon.port('gateway') }, 'flush_all\r\n');
  const enabled = { gateway: { flushAll: true } };
  expect(await daemon.reload('cache: [')).toContain('not valid YAML');
  expect(await daemon.reload('')).toContain('nothing to do');
  expect(await daemon.reload({ listen: { ...written.listen, agi: '127.0.0.1:0' } })).toBe('reloaded');
  const esl = await freePort();
  expect(await daemon.reload({ postgres: { url: `postgres://127.0.0.1:${esl}/typo` } })).toContain(
    'cannot be reached',
  );
  expect(
    await daemon.reload({ ...enabled, listen: { ...written.listen, esl, http: memcached.port } }),
  ).toContain('cannot listen');
  expect([await flush(), await accepts({ port: esl })]).toEqual([
    expect.stringContaining('not allowed'),
    false,
  ]);

  expect(await daemon.reload({ ...enabled, listen: { agi: 0, gateway: 0, esl } })).toBe('reloaded');
  expect([await flush(), await accepts({ port: esl }), await accepts({ port: daemon.port('http') })]).toEqual(
    ['OK\r\n', true, false],
  );
  await daemon.targets();
  await route('second');
  expect(await daemon.targets()).toEqual(['second']);
});

test.each(['a reload', 'a restart'])(
  'a server that comes back into the list by %s shows no stale copies',
  async (how) => {
    const { start, on, route, memcacheds } = await routing();
    let daemon = await start(on(0, 1));
    const change = async (changes) => {
      if (how === 'a reload') return expect(await daemon.reload(changes)).toBe('reloaded');
      await daemon.stop('SIGTERM');
      daemon = await start(changes);
    };
    await daemon.targets();
    const client = clientOf(on(0, 1).cache);
    const counter = DIDS.find((key) => client.serverFor(key) === memcacheds[0].address);
    const keys = DIDS.map((did) => `did:${did}`);
    await client.set(counter, '7');
    await change(on(0));
    await until(async () => {
      await client.setMany(keys.map((key) => [key, 'stale']));
      await route('second');
      return (await client.getMany(keys)).size > 0;
    });
    await change(on(0, 1));
    expect([await daemon.targets(), await client.get(counter)]).toEqual([['second'], '7']);
  },
);

test('daemons with no database sweep on a reload too, but only the first', async () => {
  const { start, on } = await routing({ watch: [], lookups: [] });
  const alone = (...indexes) => ({
    cache: { ...on(...indexes).cache, exclusive: true },
    postgres: undefined,
  });
  const [first, second] = [await start(alone(0)), await start(alone(0))];
  const act = (daemon, request) => agi(daemon.port('agi'), request);
  for (const [server, value] of [
    [1, 'a'],
    [0, 'b'],
    [1, 'c'],
  ]) {
    expect(await first.reload(alone(server))).toBe('reloaded');
    expect(await act(first, 'mcdget,V,k')).toEqual({ V: '', MCDRESULT: '16' });
    await act(first, `mcdset,k,${value}`);
    expect(await second.reload(alone(server))).toBe('reloaded');
    expect(await act(second, 'mcdget,V,k')).toEqual({ V: value, MCDRESULT: '0' });
  }
});

test('a watch that fits no table is reported', async () => {
  const daemon = await (await routing()).start({ watch: [{ table: 'rutes', keys: 'k' }] });
  expect(await until(() => daemon.logs('does not fit')[0])).toMatchObject({
    error: 'watch: table rutes does not exist',
  });
});

test('work that was parked under the old servers does not leave those stale', async () => {
  const { start, on, sql, memcacheds, drained } = await routing();
  const daemon = await start(on(0, 1));
  await daemon.targets();
  await memcacheds[1].freeze();
  await sql('select mcd.memcache_delete(did) from routes');
  await until(async () => (await sql('select from mcd.parked')).length);
  await sql(`update routes set target = 'second'`);
  await until(async () => (await sql('select from mcd.outbox')).length === 0);
  expect(await daemon.reload(on(0, 1, 2))).toBe('reloaded');
  await until(() => daemon.logs('this invalidator is active').length === 2);
  memcacheds[1].thaw();
  await drained();
  expect([await daemon.reload(on(0, 1)), await daemon.targets()]).toEqual(['reloaded', ['second']]);
});

test('a namespace that begins with the old one is swept too', async () => {
  const { start, on } = await routing();
  const daemon = await start(on(0));
  const cache = { ...on(0).cache, namespace: 'v2:' };
  await clientOf(cache).setMany(DIDS.map((did) => [`did:${did}`, 'stale']));
  expect([await daemon.reload({ cache }), await daemon.targets()]).toEqual(['reloaded', ['first']]);
});

test('while daemons disagree about the servers, neither serves a stale value', async () => {
  const { start, on, route, sql, drained } = await routing();
  const daemons = [await start(on(0, 1)), await start(on(2, 0, 1))];
  for (const target of ['second', 'third']) {
    await route(target);
    for (const daemon of daemons) expect(await daemon.targets()).toEqual([target]);
  }
  await sql(`select mcd.memcache_set(did, text 'queued') from routes`).then(() => drained());
  expect((await clientOf(on(0, 1).cache).getMany(DIDS)).size).toBe(DIDS.length);
});

test('the servers cannot change while PostgreSQL is down', async () => {
  const postgres = stopping(await startPostgres());
  const { start, on } = await routing({ postgresUrl: postgres.url });
  const daemon = await start();
  await postgres.stop();
  expect(await daemon.reload(on(0))).toContain('while PostgreSQL is down');
  await until(async () => (await daemon.page('/readyz'))[0] === 503);
  expect([(await daemon.page('/metrics'))[1], (await daemon.page('/healthz'))[0]]).toEqual([
    expect.stringContaining('mcdbridge_postgres_up 0'),
    200,
  ]);
});

test('the daemon follows discovery', async () => {
  const { start, memcacheds, route } = await routing();
  let nodes = memcacheds.slice(0, 1);
  const list = () =>
    `CONFIG cluster 0 0\r\n${nodes.length}\n${nodes.map(({ port }) => `|127.0.0.1|${port}`).join(' ')}\n\r\nEND\r\n`;
  const endpoint = closing(await fakeServer((socket) => socket.once('data', () => socket.write(list()))));
  const daemon = await start({ cache: { discovery: endpoint.address, discoveryIntervalMs: 50 } });
  await daemon.targets();
  nodes = memcacheds;
  await until(() => daemon.logs('the list of servers has changed').length);
  await daemon.targets();
  await route('second');
  expect([await daemon.targets(), (await daemon.page('/readyz'))[1].match(/: up/g).length]).toEqual([
    ['second'],
    3,
  ]);
});

test('/readyz and /metrics, with every series that the alerts and the docs name', async () => {
  const { start, route, sql, memcached } = await routing();
  const daemon = await start();
  await route('second');
  await Promise.all([
    daemon.targets(),
    agi(daemon.port('agi'), 'evil"}name,k'),
    exchange({ port: daemon.port('gateway') }, 'get k\r\n'),
  ]);
  expect((await daemon.page('/readyz'))[0]).toBe(200);
  await memcached.stop();
  await sql('select mcd.memcache_flush_all()');
  await until(async () => (await sql('select from mcd.parked')).length);
  expect(await daemon.page('/readyz')).toEqual([503, expect.stringContaining(`${memcached.address}: `)]);

  const [, metrics] = await daemon.page('/metrics');
  const series = [
    'actions_total{switch="asterisk",action="mcdget",result="0"} 40',
    'actions_total{switch="asterisk",action="unknown",result="127"} 1',
    `server_up{server="${memcached.address}"} 0`,
    `parked_rows{server="${memcached.address}"} 1`,
    'backlog_rows 1',
    'delivered_rows_total 40',
    'invalidator_active 1',
  ];
  expect(metrics.split('\n')).toEqual(expect.arrayContaining(series.map((line) => `mcdbridge_${line}`)));
  const named = (text) => [...new Set(text.match(/mcdbridge_[a-z_]+/g))].sort();
  const offered = named(metrics.match(/^# TYPE .*/gm).join());
  expect(offered).toEqual(named(readText('docs/operations.md')));
  expect(offered).toEqual(expect.arrayContaining(named(readText('deploy/alerts.yml'))));
});

test("logs keep a caller's text on one line, and a reader that stops does not stop calls", async () => {
  const { start, memcacheds, written } = await routing();
  const daemon = await start();
  writeConfig({ ...written, log: { format: 'pretty', level: 'debug' } }, daemon.file);
  daemon.signal('SIGHUP');
  await until(() => /INFO.*reloaded/.test(daemon.output));
  await Promise.all(memcacheds.map(({ stop }) => stop()));
  await agi(daemon.port('agi'), 'mcddelete,\x1b[2J\rforged');
  await until(() => daemon.output.includes('forged'));
  expect(daemon.output).toMatch(/WARN.*an action failed.*"key":"\\u001b\[2J\\rforged"/);
  daemon.child.stdout.pause();
  for (let round = 0; round < 60; round++)
    await Promise.all(DIDS.map(() => accepts({ port: daemon.port('agi') })));
  expect(await daemon.targets()).toEqual(['first']);
  daemon.child.stdout.resume();
});

test('an outage does not flood the log', () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const lines = [];
  const log = throttled((...line) => lines.push(line));
  for (let at = 0; at < 1000; at++) log.warn({ at }, 'it failed');
  log.error({}, 'something else');
  vi.runAllTimers();
  expect(lines.slice(4)).toEqual([
    ['warn', { at: 4 }, 'it failed'],
    ['error', {}, 'something else'],
    ['warn', { at: 999, suppressed: 995, lastAt: expect.any(String) }, 'it failed'],
  ]);
});

test('a complaint that was held back comes before the recovery, and a relapse after it', () => {
  vi.useFakeTimers();
  onTestFinished(() => vi.useRealTimers());
  const lines = [];
  const log = throttled((_, { suppressed }, message) => lines.push([message, suppressed]));
  for (let at = 0; at < 8; at++) log.error({}, 'down');
  log.info({}, 'back');
  for (let at = 0; at < 7; at++) log.warn({}, 'slow');
  log.error({}, 'down');
  log.info({}, 'back');
  log.warn({}, 'slow');
  vi.runAllTimers();
  expect(lines.filter(([message, suppressed]) => suppressed || message === 'back')).toEqual([
    ['down', 3],
    ['back', undefined],
    ['down', 1],
    ['slow', 2],
    ['back', undefined],
    ['slow', 1],
  ]);
});
