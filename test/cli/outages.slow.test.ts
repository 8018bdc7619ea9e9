// Every command, with each store down, frozen or refusing the login.
import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, onTestFinished, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { Lookups } from '../../src/index.js';
import { writeConfig } from '../rig/daemon.js';
import { changeUrl } from '../rig/postgres.js';
import { freePort, until } from '../rig/process.js';
import { fakeServer, startProxy } from '../rig/proxy.js';
import { commandsFor } from '../support/commands.js';
import { bridge, closing, LOOKUP_ROUTES, ownMemcached } from '../support/fixtures.js';

const DEADLINE_MS = 25_000;
const LOGIN = { username: 'ann', password: 'not-sesame' };
const AUTO = { key: 'auto:{did}', query: 'select target from routes where did = $1', watch: 'auto' };

/** What a command could not know in an outage, and what a library says without naming the store. */
const NEVER =
  /values are cached|does not list|the stamp|no discovery endpoint|correct its query|correct "watch"|timeout expired|read timeout|first with|behind a proxy|not-sesame|secret-/;

/** Each command's exit code when memcached, PostgreSQL, both, or the discovery endpoint is out. `-` is 0, with no word of it. */
const EXITS = {
  check: '- - - -',
  explain: '- 1 1 -',
  install: '- 1 1 -',
  'uninstall --dry-run': '- 1 1 -',
  status: '3 3 3 1',
  doctor: '3 3 3 1',
  verify: '1 1 1 1',
  warm: '1 1 1 1',
  'get did:200': '0 1 1 1',
  'get auto:200': '0 1 1 1',
  'get auto:100 --cached': '1 - 1 1',
  'get plain': '1 - 1 1',
  'set other v': '1 - 1 1',
  'delete auto:300': '1 - 1 1',
  'incr n --initial 1': '1 - 1 1',
  stats: '1 - 1 1',
  'locate plain': '- - - 1',
  wait: '3 1 1 -',
  sweep: '3 1 1 -',
};
const USES_BOTH = /^(status|doctor|verify|warm|get \w+:)/;
const COLUMNS = ['memcached', 'PostgreSQL', 'both', 'discovery'];

const guarded = () => ownMemcached({ args: ['-Y', writeConfig('ann:sesame\n')] });
const silentServer = async () => closing(await fakeServer(() => {}));

/** Lets the login through and no query, as a pooler does whose database has gone. */
async function silentAfterLogin(port: number) {
  const server = await fakeServer((client) => {
    const upstream = connect(port, '127.0.0.1').on('error', () => {});
    upstream.pipe(client).on('close', () => upstream.destroy());
    client.on('data', (chunk) => /^[QP]/.test(chunk.toString('latin1')) || upstream.write(chunk));
  });
  return closing(server);
}

const urlWithPort = (url: string, port: number) => ({ url: changeUrl(url, { port: String(port) }) });

/** A reader leaves its note of a clean server for those with the same URL, so one has to have used this one. */
async function frozenAfterUse({ url, client, config }) {
  let isFrozen = false;
  const server = await fakeServer((peer) => {
    if (isFrozen) return;
    const upstream = connect(Number(new URL(url).port), '127.0.0.1').on('error', () => {});
    peer.pipe(upstream).pipe(peer);
  });
  const postgres = urlWithPort(url, closing(server).port);
  const source = new PostgresLookupSource({ ...config.postgres, ...postgres });
  await new Lookups(client, source, config.lookups).trust.check();
  await source.close();
  isFrozen = true;
  return postgres;
}

const memcachedSays = ({ address }, cause: string) => new RegExp(`memcached ${address}.*${cause}`);
const endpointSays = ({ address }, cause: string) => new RegExp(`discovery endpoint ${address}: .*${cause}`);
const [REFUSED, SILENT, NO_LOGIN] = ['ECONNREFUSED', 'no (reply|answer) within \\d+ ms', 'authentica'];

/** Each breaks something, and gives the changes to the config, and what the commands have to say. */
const FAULTS = {
  memcached: {
    down: async ({ memcached }) => memcached.stop().then(() => ({ says: memcachedSays(memcached, REFUSED) })),
    frozen: async ({ memcached }) => {
      await memcached.freeze();
      // Or else the rig's own clients wait for it as they close.
      onTestFinished(memcached.thaw);
      return { says: memcachedSays(memcached, SILENT) };
    },
    'refusing the login': async ({ memcached }) => {
      await memcached.stop();
      const { port, address } = memcached;
      await ownMemcached({ port, args: ['-Y', writeConfig('ann:sesame\n')] });
      return { cache: LOGIN, says: memcachedSays({ address }, NO_LOGIN) };
    },
  },
  PostgreSQL: {
    down: async ({ url }) => ({
      postgres: urlWithPort(url, await freePort()),
      says: /PostgreSQL.*ECONNREFUSED/,
    }),
    frozen: async (rig) => ({
      postgres: await frozenAfterUse(rig),
      says: new RegExp(`PostgreSQL.*${SILENT}`),
    }),
    'refusing the login': async ({ url }) => ({
      postgres: { url: changeUrl(url, { password: LOGIN.password }) },
      says: /PostgreSQL.*password authentication failed/,
    }),
  },
  discovery: {
    down: async () => endpoint({ address: `127.0.0.1:${await freePort()}` }, REFUSED),
    frozen: async () => endpoint(await silentServer(), SILENT),
    'refusing the login': async () => endpoint(await guarded(), NO_LOGIN, LOGIN),
  },
};

function endpoint(server, cause: string, login = {}) {
  return {
    cache: { servers: undefined, discovery: server.address, ...login },
    says: endpointSays(server, cause),
  };
}

/** A working set-up with values in its cache, and the commands once `faults` have struck it. */
async function outage(faults, servers = 1) {
  const rig = await bridge({ servers, lookups: [...LOOKUP_ROUTES, AUTO] });
  await rig.invalidator();
  for (const key of ['plain', 'auto:300']) await rig.client.set(key, 'v');
  await until(async () => {
    for (const key of ['did:100', 'auto:100']) await rig.lookups.get(rig.lookups.match(key));
    return [...rig.lookups.counts.values()].every(({ hits }) => hits > 0);
  });
  const struck = await Promise.all(faults.map((fault) => fault(rig)));
  const { run } = commandsFor({
    ...rig.written,
    cache: Object.assign({ ...rig.written.cache, timeoutMs: 1000 }, ...struck.map(({ cache }) => cache)),
    postgres: Object.assign(
      { url: rig.url, lookupTimeoutMs: 2000 },
      ...struck.map(({ postgres }) => postgres),
    ),
  });
  const timed = async (command: string) => {
    const startedAt = performance.now();
    const result = await run(...command.split(' '));
    const ms = performance.now() - startedAt;
    expect.soft(ms, command).toBeLessThan(DEADLINE_MS);
    expect.soft(result.output, command).not.toMatch(NEVER);
    return result;
  };
  return { ...rig, run: timed, says: struck.map(({ says }) => says) };
}

const MATRIX = COLUMNS.flatMap((store) => Object.keys(FAULTS.memcached).map((how) => [store, how]));

test.each(MATRIX)('%s %s', async (store, how) => {
  const stores = store === 'both' ? ['memcached', 'PostgreSQL'] : [store];
  const { run, says, sql } = await outage(stores.map((name) => FAULTS[name][how]));
  // Something for `wait` to wait for.
  await sql(`insert into routes values ('400', 'x')`);
  const check = async (command: string) => {
    const exit = EXITS[command].split(' ')[COLUMNS.indexOf(store)];
    // A command that does not need a store is tried only with that store frozen, where a needless wait would show.
    if (exit === '-' && how !== 'frozen') return;
    if (store === 'both' && !USES_BOTH.test(command)) return;
    const waitsInVain = exit === '3' && ['wait', 'sweep'].includes(command);
    const { code, output } = await run(waitsInVain ? `${command} --timeout 1` : command);
    expect.soft(code, command).toBe(Number(exit) || 0);
    if (exit === '-') return expect.soft(output, command).not.toContain('mcdbridge: ');
    // Most commands stop at the first store that fails them.
    const namesAll = /^(status|doctor|get \w+:200)/.test(command);
    for (const cause of namesAll ? says : [new RegExp(says.map(({ source }) => source).join('|'))])
      expect.soft(output, command).toMatch(cause);
  };
  // `sweep` comes last, since lookups pass the cache over until it is done.
  const commands = Object.keys(EXITS);
  const queue = commands.slice(0, -1).values();
  await Promise.all(
    Array.from({ length: 4 }, async () => {
      for (const command of queue) await check(command);
    }),
  );
  await check(commands.at(-1));
  if (how === 'refusing the login' && store !== 'memcached')
    expect(await run('run')).toMatchObject({ code: 1, output: expect.stringMatching(says.at(-1)) });
});

test.each(['down', 'frozen'])('one of two memcacheds %s', async (how) => {
  const { run, says, client, memcacheds } = await outage([FAULTS.memcached[how]], 2);
  const [lost, kept] = memcacheds.map(({ address }) =>
    Array.from({ length: 100 }, (_, at) => `k${at}`).find((key) => client.serverFor(key) === address),
  );
  const commands = ['status', 'doctor', 'verify', 'stats', 'warm', `set ${lost} v`];
  const results = await Promise.all(commands.map(run));
  expect(results).toMatchObject(
    [3, 3, 1, 1, 1, 1].map((code) => ({ code, output: expect.stringMatching(says[0]) })),
  );
  const [status, , verify, stats] = results.map(({ stdout }) => stdout);
  expect(status).toMatch(new RegExp(`${memcacheds[1].address} +up`));
  expect(verify).toContain(`the keys on memcached ${memcacheds[0].address} were not looked at`);
  expect(stats).toMatch(new RegExp(`^ +${memcacheds[1].address}\nhit rate`));
  expect(await run(`set ${kept} v`)).toMatchObject({ code: 0, output: 'stored\n' });
});

test('with no database in the config, a memcached that is down is enough to fail status', async () => {
  const { run } = commandsFor({ cache: { servers: [`127.0.0.1:${await freePort()}`] } });
  expect(await run('status')).toMatchObject({ code: 3, stdout: expect.stringContaining(REFUSED) });
});

test('PostgreSQL silent after the login', async () => {
  const { run } = await outage([
    async ({ url }) => ({
      postgres: urlWithPort(url, (await silentAfterLogin(Number(new URL(url).port))).port),
    }),
  ]);
  const commands = ['status', 'doctor', 'explain', 'verify', 'get did:200', 'wait --timeout 1', 'sweep'];
  const output = expect.stringMatching(/PostgreSQL gave no answer within \d+ ms/);
  expect(await Promise.all(commands.map(run))).toMatchObject(
    [3, 3, 1, 1, 1, 3, 1].map((code) => ({ code, output })),
  );
});

test('after each recovery, the log ends with the good news, and holds nothing back', async () => {
  const { url, memcached, sql, daemon: start } = await bridge({ lookups: LOOKUP_ROUTES });
  const postgresPort = Number(new URL(url).port);
  const proxy = closing(await startProxy(postgresPort));
  let discoveryIsUp = true;
  const list = `CONFIG cluster 0 0\r\n1\n|127.0.0.1|${memcached.port}\n\r\nEND\r\n`;
  const discovery = closing(
    await fakeServer((socket) => (discoveryIsUp ? socket.end(list) : socket.destroy())),
  );
  const daemon = await start({
    cache: { discovery: discovery.address, discoveryIntervalMs: 100 },
    postgres: urlWithPort(url, proxy.port),
  });
  const recovers = async (complaint: string, news: string, mend: () => unknown) => {
    await until(() => daemon.logs(complaint).length >= 5, complaint);
    const before = daemon.logs(news).length;
    // Nothing shows that a line has been held back, so this leaves time for one.
    await sleep(1200);
    await mend();
    await until(() => daemon.logs(news).length > before, news);
    expect(daemon.logs(complaint).at(-1)).toHaveProperty('suppressed');
    expect(daemon.output.lastIndexOf(complaint)).toBeLessThan(daemon.output.lastIndexOf(news));
  };
  await until(() => daemon.logs('this invalidator is active').length);

  discoveryIsUp = false;
  await recovers('discovery failed', 'discovery answers again', () => (discoveryIsUp = true));
  proxy.close();
  await recovers('has no database', 'this invalidator is active', async () =>
    closing(await startProxy(postgresPort, { listenOn: { host: '127.0.0.1', port: proxy.port } })),
  );
  await memcached.stop();
  await sql(`update routes set target = 'new'`);
  await until(async () => (await sql('select from mcd.parked')).length);
  await memcached.start();
  await until(() => daemon.logs('that waited for a server are delivered').length);
});
