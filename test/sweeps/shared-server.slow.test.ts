// On a memcached that others use too: their keys survive, and no old copy of ours is served.
import { expect, inject, test } from 'vitest';
import { Lookups } from '../../src/index.js';
import { sweep } from '../../src/trust/sweep.js';
import { agi } from '../rig/agi.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { exchange } from '../rig/memcached.js';
import { changeUrl, queryOnce, startPostgres, uniqueName } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { fakeServer, startProxy } from '../rig/proxy.js';
import { startTwemproxy } from '../rig/twemproxy.js';
import { clientOf, closing, ownMemcached, recordingLog, sqlSession, stopping } from '../support/fixtures.js';
import { DIDS, routing } from '../support/routing.js';

const FOREIGN = Array.from({ length: 1000 }, (_, at) => `session:${at}`);
const KEYS = DIDS.map((did) => `did:${did}`);

/** Gives a server another application's keys, and old copies of ours. Returns a count of the former. */
async function share({ address }, cache = {}) {
  const other = clientOf({ servers: address, protocol: 'text' });
  await other.setMany(FOREIGN.map((key) => [key, 'theirs']));
  await clientOf({ ...cache, servers: address }).setMany(KEYS.map((key) => [key, 'stale']));
  return async () => (await other.getMany(FOREIGN)).size;
}

/** Whether calls fill the cache, and a change then clears it. */
async function expectCaching(daemon, route, cache) {
  await daemon.trusting();
  expect(await daemon.targets()).toEqual(['first']);
  expect([...(await clientOf(cache).getMany(KEYS)).values()]).toEqual(KEYS.map(() => 'first'));
  await route('second');
  expect(await daemon.targets()).toEqual(['second']);
}

/** Passes a server's traffic on, but answers the commands that `intercept` has an answer for. */
async function proxyTo(port, intercept) {
  const proxy = closing(await startProxy(port, { intercept }));
  return proxy.address;
}

test('respelling a server', async () => {
  const { start, on, memcached, route } = await routing();
  const daemon = await start(on(0));
  const foreign = await share(memcached);
  const cache = { servers: `localhost:${memcached.port}` };
  expect(await daemon.reload({ cache })).toBe('reloaded');
  await expectCaching(daemon, route, cache);
  expect(await foreign()).toBe(1000);
});

test('a scratch server first, and then the shared one; the scratch server hears no more', async () => {
  const { start, on, memcacheds, route, sql, drained } = await routing();
  const foreign = await share(memcacheds[1]);
  await (await start(on(0))).stop('SIGTERM');
  const left = await share(memcacheds[0]);
  await expectCaching(await start(on(1)), route, on(1).cache);
  expect(await foreign()).toBe(1000);
  await sql('select mcd.memcache_flush_all()').then(() => drained());
  expect([await left(), await memcacheds[0].peek('did:1')]).toEqual([1000, { value: 'stale', flags: 0 }]);
});

test.each([
  ['with a database', {}],
  ['with none', { postgres: undefined }],
])('reloading a daemon that has no watch or lookup, %s', async (_, changes) => {
  const { start, on, memcacheds } = await routing({ watch: [], lookups: [] });
  const foreign = await share(memcacheds[1]);
  const daemon = await start({ ...on(0), ...changes });
  expect([await daemon.reload({ ...on(1), ...changes }), await foreign()]).toEqual(['reloaded', 1000]);
});

test('a reload or a start that is refused changes nothing', async () => {
  const { start, on, memcacheds, written, sql } = await routing();
  const daemon = await start(on(0));
  await share(memcacheds[1]);
  const refused = { cache: { ...on(1).cache, exclusive: true }, listen: { esl: memcacheds[2].port } };
  const connections = async () =>
    Number(/total_connections (\d+)/.exec(await memcacheds[1].raw('stats\r\n'))[1]);
  const before = await connections();
  expect(await daemon.reload(refused)).toContain('cannot listen');
  expect((await mcdbridge(['run', '-c', writeConfig({ ...written, ...refused })])).code).toBe(1);
  expect([await connections(), await sql.value('select count(*)::int from mcd.placements')]).toEqual([
    before + 1,
    1,
  ]);
});

test.each([
  ['a namespace', { namespace: 'pbx:' }, 1000],
  ['exclusive', { exclusive: true }, 0],
])('with %s, keys that fit no pattern are ours too', async (_, settings, survivors) => {
  const { start, on, memcacheds, route } = await routing();
  const daemon = await start({ cache: { ...on(0).cache, ...settings } });
  const cache = { ...on(1).cache, ...settings };
  const foreign = await share(memcacheds[1], cache);
  await clientOf(cache).set('counter', '7');
  await daemon.reload({ cache });
  await expectCaching(daemon, route, cache);
  expect([await foreign(), await clientOf(cache).get('counter')]).toEqual([survivors, undefined]);
});

test.each([
  ['memcached -X', () => ownMemcached({ args: ['-X'] })],
  [
    'twemproxy',
    async () =>
      stopping(await startTwemproxy([(await ownMemcached()).address, (await ownMemcached()).address])),
  ],
])('%s lists no keys: it is not flushed, and caching resumes', async (_, startServer) => {
  const { start, on, route, sql, drained } = await routing();
  const daemon = await start(on(0));
  const server = await startServer();
  const cache = { servers: server.address, namespace: 'pbx:', protocol: 'text' };
  const foreign = await share(server, cache);
  await clientOf(cache).set('did:gone', 'stale');
  await daemon.reload({ cache });
  await expectCaching(daemon, route, cache);
  expect([(await agi(daemon.port('agi'), 'mcdget,V,did:gone')).MCDRESULT, await foreign()]).toEqual([
    '16',
    1000,
  ]);
  expect(await daemon.cli('status')).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('does not list its keys'),
  });

  // A hit is a hit: it survives a change that no trigger has reported.
  await sql(`begin; update routes set target = 'unseen'; delete from mcd.outbox; commit`).then(() =>
    drained(),
  );
  expect(await daemon.targets()).toEqual(['second']);
  expect((await daemon.cli('sweep')).code).toBe(0);
  await daemon.trusting();
  expect(await daemon.targets()).toEqual(['unseen']);
});

test.each(['BUSY currently processing crawler request', 'ERROR locked try again later'])(
  'while a server says "%s", three daemons pass it over, and say so',
  async (refusal) => {
    const { start, on, memcacheds, route } = await routing();
    const daemons = [await start(on(0)), await start(on(0)), await start(on(0))];
    let busy = true;
    const address = await proxyTo(
      memcacheds[1].port,
      (text) => busy && text.includes('metadump') && `${refusal}\r\n`,
    );
    const cache = { servers: address, namespace: 'pbx:' };
    const foreign = await share(memcacheds[1], cache);
    expect(await Promise.all(daemons.map((daemon) => daemon.reload({ cache })))).toEqual(
      daemons.map(() => 'reloaded'),
    );
    const said = expect.stringMatching(new RegExp(`memcached ${address}.*sweeps it by itself`));
    for (const daemon of daemons) {
      expect([await daemon.targets(), await daemon.page('/readyz'), daemon.output]).toEqual([
        ['first'],
        [503, said],
        said,
      ]);
    }
    expect([await daemons[0].cli('status'), await daemons[0].page('/metrics')]).toMatchObject([
      { code: 3, stdout: said },
      [200, said],
    ]);

    await clientOf(cache).set('fresh', '1');
    busy = false;
    await expectCaching(daemons[2], route, cache);
    expect([await foreign(), await clientOf(cache).get('fresh')]).toEqual([1000, '1']);
  },
);

test('a watched key with no lookup is a miss until its server is swept, on every way of reading', async () => {
  const { start, on, memcacheds } = await routing({ lookups: [] });
  const daemon = await start(on(0));
  await share(memcacheds[1]);
  const servers = await proxyTo(memcacheds[1].port, (text) => text.includes('metadump') && 'BUSY\r\n');
  await daemon.reload({ cache: { servers } });
  expect([
    await daemon.targets(),
    await exchange({ port: daemon.port('gateway') }, 'get did:1 session:1\r\n'),
  ]).toEqual([[''], 'VALUE session:1 0 6\r\ntheirs\r\nEND\r\n']);
});

test('a server that is down is passed over, and swept when it returns', async () => {
  const { start, on, memcacheds, route } = await routing();
  const daemon = await start(on(0));
  const foreign = await share(memcacheds[1]);
  await memcacheds[1].freeze();
  const cache = { ...on(1).cache, timeoutMs: 300 };
  expect(await daemon.reload({ cache })).toBe('reloaded');
  memcacheds[1].thaw();
  expect(await daemon.targets()).toEqual(['first']);
  await expectCaching(daemon, route, on(1).cache);
  expect(await foreign()).toBe(1000);
});

test('listed keys with spaces and line breaks are never sent back', async () => {
  const { start, on, memcacheds, route } = await routing();
  const daemon = await start(on(0));
  const foreign = await share(memcacheds[1]);
  const odd = ['did:two words', 'did:x\r\nflush_all', 'did:x\nmd session:1', 'did:\0'].map((key) =>
    btoa(key),
  );
  await memcacheds[1].raw(odd.map((key) => `ms ${key} 1 b\r\nx\r\n`).join(''));
  await clientOf(on(1).cache).set('did:José', 'stale');
  await daemon.reload(on(1));
  await expectCaching(daemon, route, on(1).cache);
  expect([await foreign(), await memcacheds[1].peek('did:José'), daemon.logs('cannot sweep')]).toEqual([
    1000,
    undefined,
    [],
  ]);
  expect(await memcacheds[1].raw(odd.map((key) => `mg ${key} b\r\n`).join(''))).toMatch(/^(HD ?\r\n){4}$/);
});

test("hashed keys and patterns that fit anything claim nobody's keys, yet show no old copy", async () => {
  const query = 'select target from routes where did = $1';
  const { start, on, memcacheds, sql } = await routing({
    watch: [{ table: 'routes', keys: ['did:{did}', '{did}:{target}'] }],
    lookups: [
      { key: 'did:{did}', query },
      { key: '{did}:{any}', query },
    ],
  });
  await sql(`insert into routes values ('two words', 'first')`);
  const daemon = await start(on(0));
  const foreign = await share(memcacheds[1]);
  const client = clientOf(on(1).cache);
  await client.setMany(['did:two words', '1:first', 'their long key'].map((key) => [key, 'stale']));
  await daemon.reload(on(1));
  await daemon.trusting();
  for (const key of ['did:two words', '1:first'])
    expect([(await agi(daemon.port('agi'), `mcdget,V,${key}`)).V, await client.get(key)]).toEqual([
      'first',
      'first',
    ]);
  expect([await foreign(), await client.get('their long key')]).toEqual([1000, 'stale']);
});

test('a sweep of a million keys ends, while the other clients and the calls go on', {
  timeout: 180_000,
}, async () => {
  const { start, on, memcacheds } = await routing();
  const daemon = await start(on(0));
  const foreign = await share(memcacheds[1]);
  for (let from = 0; from < 1_000_000; from += 100_000)
    await memcacheds[1].raw(
      Array.from({ length: 100_000 }, (_, at) => `set did:${from + at} 0 0 5 noreply\r\nstale\r\n`).join(''),
    );
  // A server that stalls for a second makes these fail.
  const other = clientOf({ ...on(1).cache, timeoutMs: 900 });
  void daemon.reload(on(1));
  while (daemon.logs('swept copies').length === 0)
    expect([await daemon.targets(), (await other.getMany(FOREIGN)).size]).toEqual([['first'], 1000]);
  const items = Number(/curr_items (\d+)/.exec(await memcacheds[1].raw('stats\r\n'))[1]);
  expect([items < 1100, await foreign(), daemon.logs('cannot sweep')]).toEqual([true, 1000, []]);
});

test('a sweep that finds more keys than it may hold lists them again', async () => {
  const memcached = await ownMemcached();
  const foreign = await share(memcached);
  const order = { id: 'x', ours: ['did:{did}'], stale: ['did:{did}'] };
  const { config } = clientOf({ servers: memcached.address });
  expect([await sweep(config, memcached.address, order, undefined, 100), await foreign()]).toEqual([
    { deleted: 40 },
    1000,
  ]);
});

test.each([
  ['memcached -F', () => ownMemcached({ args: ['-F'] })],
  ['twemproxy', async () => stopping(await startTwemproxy([(await ownMemcached()).address]))],
])(
  'after %s refuses a flush, lookups pass it over until the operator has it swept',
  async (_, startServer) => {
    const { start, sql, drained, route } = await routing();
    const server = await startServer();
    const cache = { servers: server.address, protocol: 'text' };
    const daemon = await start({ cache });
    const foreign = await share(server, cache);
    expect(await daemon.targets()).toEqual(['stale']);
    await sql('select mcd.memcache_flush_all()').then(() => drained());
    expect(await daemon.targets()).toEqual(['first']);
    const said = { code: 3, stdout: expect.stringMatching(/refused a flush.*mcdbridge sweep/s) };
    expect([await daemon.cli('status'), await daemon.cli('doctor')]).toMatchObject([said, said]);
    expect(await daemon.cli('sweep')).toMatchObject({ code: 0, stdout: 'swept\n' });
    await expectCaching(daemon, route, cache);
    expect(await foreign()).toBe(1000);
  },
);

test("a copy of the database leaves the original's server alone", async () => {
  const { start, on, memcacheds, url, adminUrl, sql } = await routing();
  await (await start(on(0))).stop('SIGTERM');
  const [original, copy] = [new URL(url).pathname.slice(1), uniqueName('copy')];
  await sql(`select mcd.memcache_delete('did:1')`);
  const admin = inject('postgresUrl');
  await until(async () => {
    await queryOnce(admin, 'select pg_terminate_backend(pid) from pg_stat_activity where datname = $1', [
      original,
    ]);
    return queryOnce(admin, `create database ${copy} template ${original} owner ${original}`);
  });
  await start(on(0));
  await until(async () => (await queryOnce(adminUrl, 'select from mcd.backlog')).length === 0);
  const foreign = await share(memcacheds[0]);

  const copyUrl = changeUrl(url, { pathname: copy });
  await start({ ...on(1), postgres: { url: copyUrl } });
  const inCopy = await sqlSession(copyUrl);
  for (const change of [`update routes set target = 'copy'`, 'select mcd.memcache_flush_all()']) {
    await inCopy(change);
    await until(async () => (await inCopy('select from mcd.backlog')).length === 0);
  }
  expect([await foreign(), (await clientOf(on(0).cache).getMany(KEYS)).size]).toEqual([1000, 40]);
});

test('a program whose servers no daemon clears passes them over', async () => {
  const { start, on, memcacheds, lookups, config } = await routing();
  await start(on(0));
  await share(memcacheds[1]);
  const log = recordingLog();
  const stray = new Lookups(clientOf(on(1).cache), lookups.source, config.lookups, { log });
  expect(String(await stray.get(stray.match('did:1')))).toBe('first');
  expect(log.lines).toMatchObject([{ remedy: 'run a daemon with the same cache section' }]);
});

test('a daemon that starts on a new server while PostgreSQL is down serves no old copy', async () => {
  const postgres = stopping(await startPostgres());
  const { start, on, memcacheds } = await routing({ postgresUrl: postgres.url });
  await (await start(on(0))).stop('SIGTERM');
  const foreign = await share(memcacheds[1]);
  await postgres.stop();
  const daemon = await start(on(1));
  expect((await agi(daemon.port('agi'), 'mcdget,V,did:1')).MCDRESULT).toBe('120');
  await postgres.start();
  await daemon.trusting();
  expect([await daemon.targets(), await foreign()]).toEqual([['first'], 1000]);
});

test('an older discovery reply is not obeyed, unless the cluster is gone', async () => {
  const { start, memcacheds } = await routing();
  let [version, node, asked] = [7, memcacheds[0], 0];
  const list = () => `CONFIG cluster 0 0\r\n${version}\n|127.0.0.1|${node.port}\n\r\nEND\r\n`;
  const endpoint = closing(
    await fakeServer((socket) => socket.once('data', () => ++asked && socket.write(list()))),
  );
  const cache = { discovery: endpoint.address, discoveryIntervalMs: 20 };
  const daemon = await start({ cache });
  const foreign = await share(memcacheds[1]);
  [version, node, asked] = [6, memcacheds[1], 0];
  await until(() => asked > 20);
  await daemon.reload({ cache });
  expect([(await daemon.page('/readyz'))[1], await node.peek('did:1')]).toEqual([
    expect.stringContaining(memcacheds[0].address),
    { value: 'stale', flags: 0 },
  ]);
  await memcacheds[0].stop();
  await until(() => daemon.logs('the list of servers has changed').length);
  expect([await daemon.targets(), await foreign()]).toEqual([['first'], 1000]);
});

test('a sweep ends with the daemon that it was for', async () => {
  const { start, on, memcacheds, sql } = await routing();
  await start(on(0));
  let [busy, asked] = [true, 0];
  const servers = await proxyTo(
    memcacheds[1].port,
    (text) => text.includes('metadump') && ++asked && busy && 'BUSY\r\n',
  );
  const foreign = await share(memcacheds[1]);
  await (await start({ cache: { servers, exclusive: true } })).stop('SIGTERM');
  await until(async () => (await sql('select from mcd.placements')).length === 1);
  busy = false;
  const [before, since] = [asked, performance.now()];
  await until(() => performance.now() > since + 500, 'a few more tries to have been due');
  expect([asked - before < 2, await foreign()]).toEqual([true, 1000]);
});

test('a daemon with no watch of its own sweeps for the watches that are installed', async () => {
  const { start, on, memcacheds } = await routing();
  await (await start(on(0))).stop('SIGTERM');
  await share(memcacheds[1]);
  await (await start({ ...on(1), watch: [], lookups: [] })).trusting();
  expect(await (await start(on(1))).targets()).toEqual(['first']);
});

test('a placement that is left while PostgreSQL runs is not taken for clean in an outage', async () => {
  const postgres = stopping(await startPostgres());
  const { start, on } = await routing({ postgresUrl: postgres.url });
  const daemon = await start(on(0));
  await daemon.targets();
  await daemon.reload(on(1));
  await Promise.all([daemon.stop('SIGTERM'), postgres.stop()]);
  expect(await (await start(on(0))).targets()).toEqual(['']);
});

test('a server that is passed over gets no values, and vouches for no later placement', async () => {
  const { start, on, memcacheds } = await routing();
  const daemon = await start(on(0));
  let busy = true;
  const address = await proxyTo(
    memcacheds[1].port,
    (text) => busy && text.includes('metadump') && 'BUSY\r\n',
  );
  await share(memcacheds[1]);
  await daemon.reload({ cache: { servers: address } });
  expect([
    (await agi(daemon.port('agi'), 'mcdget,V,did:new')).MCDRESULT,
    await memcacheds[1].peek('did:new'),
  ]).toEqual(['16', undefined]);
  await daemon.reload({ cache: { servers: address, hash: 'md5' } });
  busy = false;
  await daemon.trusting();
  expect(await daemon.targets()).toEqual(['first']);
});

test("a standby daemon's server that misses an invalidation is swept", async () => {
  const { start, on, memcacheds, route, sql } = await routing();
  await start(on(0));
  let losing = false;
  const servers = await proxyTo(
    memcacheds[1].port,
    (text) => losing && text.includes('md did:') && 'ERROR\r\n',
  );
  const standby = await start({ cache: { servers } });
  await standby.trusting();
  await standby.targets();
  losing = true;
  await route('second');
  expect(await sql('select reason from mcd.sweeps')).toEqual([{ reason: 'it has missed invalidations' }]);
  losing = false;
  await until(async () => (await standby.targets()).join() === 'second');
});

test('a server that is full is swept', async () => {
  const { start, on } = await routing();
  const daemon = await start(on(0));
  const full = await ownMemcached({ args: ['-M', '-m', '2', '-I', '512k'] });
  await full.raw(Array.from({ length: 40_000 }, (_, at) => `set did:${at} 0 0 5\r\nstale\r\n`).join(''));
  await daemon.reload({ cache: { servers: full.address } });
  await until(async () => (await full.peek('did:1'))?.value !== 'stale');
});

test('a flush that is refused through the gateway counts too', async () => {
  const { start } = await routing();
  const server = await ownMemcached({ args: ['-F'] });
  const daemon = await start({ cache: { servers: server.address }, gateway: { flushAll: true } });
  await share(server);
  await until(() => daemon.logs('this invalidator is active').length);
  expect(await exchange({ port: daemon.port('gateway') }, 'flush_all\r\n')).toContain('not allowed');
  expect([await daemon.cli('status'), await daemon.targets()]).toMatchObject([{ code: 3 }, ['first']]);
});

test("a program follows a change of its client's servers at once, but not of an order that does not count", async () => {
  const { start, on, memcacheds, lookups, config } = await routing();
  const ring = (...indexes) => ({ ...on(...indexes).cache, distribution: 'consistent' });
  await start({ cache: ring(0, 1) });
  const client = clientOf(ring(1, 0));
  const own = new Lookups(client, lookups.source, config.lookups, { log: recordingLog() });
  await until(async () => (await own.get(own.match('did:1'))) && (await client.get('did:1')));
  await share(memcacheds[2]);
  client.setServers(memcacheds[2].address);
  expect(String(await own.get(own.match('did:1')))).toBe('first');
});
