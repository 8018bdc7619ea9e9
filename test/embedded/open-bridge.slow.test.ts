import { expect, inject, test } from 'vitest';
import { openBridge } from '../../bridge/index.js';
import { loadConfig } from '../../src/index.js';
import { writeConfig } from '../rig/daemon.js';
import { changeUrl, createDatabase } from '../rig/postgres.js';
import { accepts, freePort, Process, until } from '../rig/process.js';
import { fakeServer, startProxy } from '../rig/proxy.js';
import {
  closing,
  ownMemcached,
  PATIENT_MS,
  recordingLog,
  sqlSession,
  stopping,
} from '../support/fixtures.js';
import { TEAMS, USER_LOOKUP } from '../support/users.js';

const BOTH = { install: true, invalidate: true };
const ANN = { name: 'Ann', team: 'Support' };

/** A database in which nothing is installed. */
async function fresh() {
  const memcached = await ownMemcached();
  const { url } = await createDatabase(inject('postgresUrl'));
  const sql = await sqlSession(url);
  await sql(TEAMS);
  const written = {
    cache: { servers: memcached.address, timeoutMs: PATIENT_MS },
    postgres: { url, lookupTimeoutMs: PATIENT_MS },
    lookups: [
      USER_LOOKUP,
      { key: 'name:{id}', query: 'select name from users where id = $1', watch: 'auto' },
    ],
  };
  const log = recordingLog();
  return {
    memcached,
    url,
    sql,
    written,
    log,
    open: async (options = {}, changes = {}) =>
      closing(await openBridge({ ...written, ...changes }, { log, ...options })),
    /** Whether the key is answered while its table cannot be read. */
    async isCached(bridge, key = 'user:42') {
      await sql('begin; lock table users');
      let answered = false;
      const reading = bridge.get(key).then(() => (answered = true));
      await until(
        async () =>
          answered ||
          (await sql(`select from pg_locks where not granted and relation = 'users'::regclass`)).length,
      );
      const cached = answered;
      await sql('rollback');
      await reading;
      return cached;
    },
  };
}

/** A program that has `config`, and has to end by itself. */
function program(config, code: string) {
  const head = `import { openBridge } from 'mcdbridge/bridge'; const config = ${JSON.stringify(config)};`;
  return stopping(new Process(process.execPath, ['--input-type=module', '-e', head + code]));
}

const ending = async (child: Process) => [await child.exited, child.output];

test('getJson gives a number that would lose digits as a string, wherever it is', async () => {
  const { open } = await fresh();
  const query = `select $1::int8 as id, 0.12345678901234567890 as rate, 1.50 as price, array[1, $1::int8] as list,
    '{"a": [1e400]}'::json as doc, row($1::int8) as pair`;
  const lookups = [
    { key: 'row:{id}', query },
    { key: 'one:{id}', query: 'select $1::int8' },
  ];
  const bridge = await open(BOTH, { lookups });
  const id = '9007199254740993';
  expect(await bridge.getJson(`one:${id}`)).toBe(id);
  expect(await bridge.getJson(`row:${id}`)).toEqual({
    id,
    rate: '0.12345678901234567890',
    price: 1.5,
    list: [1, id],
    doc: { a: ['1e400'] },
    pair: { f1: id },
  });
});

test('the first read is cached, and a change of either table is seen once settled', async () => {
  const { open, sql, isCached } = await fresh();
  const bridge = await open(BOTH);
  expect(await bridge.getJson('user:42')).toEqual(ANN);
  expect(await isCached(bridge)).toBe(true);
  await sql(`update teams set name = 'Sales'`);
  expect(await bridge.settled()).toBe(true);
  expect(await bridge.getJson('user:42')).toEqual({ ...ANN, team: 'Sales' });
  expect([await bridge.get('user:7'), await bridge.getJson('user:7')]).toEqual([undefined, undefined]);
  await expect(bridge.getJson('name:42')).rejects.toMatchObject({
    codeName: 'PARSE_ERROR',
    message: expect.stringContaining('"name:42" is not JSON'),
  });
  await bridge.client.set('greeting', 'hello');
  expect([await bridge.get('greeting'), await bridge.get('other')]).toEqual(['hello', undefined]);
});

test('by default it installs nothing, delivers nothing and listens nowhere', async () => {
  const { open, sql, log } = await fresh();
  const port = await freePort();
  const reader = await open({}, { listen: { agi: port } });
  expect([await reader.get('name:42'), await accepts({ port })]).toEqual(['Ann', false]);
  expect(await sql.value(`select to_regnamespace('mcd')`)).toBeNull();
  expect(log.lines).toMatchObject([{ remedy: 'run "mcdbridge install"' }]);

  const first = await open(BOTH);
  await first.get('name:42');
  await first.close();
  await sql(`update users set name = 'Bea'`);
  expect(await reader.settled(200)).toBe(false);
  expect(await (await open({ invalidate: true })).get('name:42')).toBe('Bea');
});

test('processes that install and invalidate at once all open, warn of nothing, and end after close', async () => {
  const { written } = await fresh();
  const code = `
    const bridge = await openBridge(config, { install: true, invalidate: true });
    console.log(await bridge.get('name:42'));
    await bridge.close();`;
  const programs = [1, 2, 3].map(() => program(written, code));
  expect(await Promise.all(programs.map(ending))).toEqual(Array(3).fill([0, 'Ann\n']));
});

test('when the bridge that delivers is closed, another takes over', async () => {
  const { open, sql } = await fresh();
  const [first, second] = [await open(BOTH), await open(BOTH)];
  expect(await second.get('name:42')).toBe('Ann');
  await first.close();
  await sql(`update users set name = 'Bea'`);
  expect([await second.settled(PATIENT_MS), await second.get('name:42')]).toEqual([true, 'Bea']);
});

test('close lets a read finish, is safe twice, and refuses later calls', async () => {
  const bridge = await (await fresh()).open(BOTH);
  expect(await Promise.all([bridge.get('name:42'), bridge.close(), bridge.close()])).toContain('Ann');
  for (const call of [bridge.get('name:42'), bridge.getJson('k'), bridge.settled()])
    await expect(call).rejects.toThrow('the bridge is closed');
  await expect(bridge.client.get('k')).rejects.toThrow('closed');
});

test('an open that fails leaves nothing running', async () => {
  const { written, url } = await fresh();
  const code = `
    const wrongLogin = { ...config, postgres: { url: '${url.replace('secret-', '')}' } };
    const wrongQuery = { ...config, lookups: [{ key: 'k', query: 'select 1 from absent', watch: 'auto' }] };
    for (const given of [[config, { invalidate: true }], [wrongLogin], [wrongQuery, { install: true }]])
      await openBridge(...given).catch((error) => console.log(error.name, error.message));`;
  expect(await ending(program(written, code))).toEqual([
    0,
    expect.stringMatching(
      /^SetupError .*mcdbridge install.*\nSetupError .*password.*\nSetupError .*absent.*\n$/,
    ),
  ]);
});

test('it takes a path, an object or a loaded config, and finds the same mistakes in each', async () => {
  const { written, log } = await fresh();
  const file = writeConfig(written);
  for (const source of [file, await loadConfig(file)])
    expect(await closing(await openBridge(source, { log })).get('name:42')).toBe('Ann');
  const wrong = { ...written, lookps: [] };
  for (const source of [wrong, writeConfig(wrong)]) {
    await expect(openBridge(source)).rejects.toMatchObject({
      name: 'ConfigError',
      message: expect.stringMatching(/lookps.*lookups/),
    });
  }
  await expect(openBridge(undefined)).rejects.toMatchObject({ name: 'ConfigError' });
  await expect(openBridge(written, { invalidte: true })).rejects.toThrow(/invalidte.*invalidate/);
  await expect(openBridge(written, { log: console.log })).rejects.toThrow('expected the methods');
});

test('with no postgres it is a cache alone, and has nothing to install or deliver', async () => {
  const config = { cache: { import: `--SERVER=${(await ownMemcached()).address}` } };
  const bridge = closing(await openBridge(config));
  await bridge.client.setValue('k', { n: 1 });
  expect([await bridge.getJson('k'), await bridge.settled()]).toEqual([{ n: 1 }, true]);
  for (const options of [{ install: true }, { invalidate: true }])
    await expect(openBridge(config, options)).rejects.toThrow('no postgres.url');
});

test('it opens while memcached is down, and answers from PostgreSQL', async () => {
  const { open, memcached, isCached } = await fresh();
  await memcached.stop();
  const bridge = await open(BOTH);
  expect(await bridge.getJson('user:42')).toEqual(ANN);
  await memcached.start();
  await until(() => isCached(bridge));
});

test('it opens while PostgreSQL is down, and installs when that is back', async () => {
  const { open, url, isCached } = await fresh();
  const port = await freePort();
  const bridge = await open(BOTH, { postgres: { url: changeUrl(url, { port: String(port) }) } });
  await expect(bridge.get('user:42')).rejects.toMatchObject({ name: 'LookupError' });
  closing(await startProxy(Number(new URL(url).port), { listenOn: { host: '127.0.0.1', port } }));
  await until(() => bridge.get('user:42').then(() => isCached(bridge)));
});

test('a fault that lasts is one process warning, and does not hold the process after close', async () => {
  const { written, url } = await fresh();
  let tries = 0;
  const { port } = closing(await fakeServer((socket) => void (++tries && socket.destroy())));
  const child = program(
    { ...written, postgres: { url: changeUrl(url, { port: String(port) }) } },
    `const bridge = await openBridge(config, { install: true, invalidate: true });
     process.stdin.on('end', () => bridge.close()).resume();`,
  );
  await child.ready(() => tries > 15);
  child.child.stdin.end();
  expect(await child.exited).toBe(0);
  for (const fault of ['the invalidator has no database', 'cannot install', 'passing the cache over'])
    expect(child.output.split(`McdbridgeWarning: ${fault}`), fault).toHaveLength(2);
});

test('the client that a program holds follows discovery', async () => {
  const { open, memcached, isCached } = await fresh();
  const next = await ownMemcached();
  let list = `1\n|127.0.0.1|${memcached.port}`;
  const endpoint = closing(
    await fakeServer((socket) => socket.end(`CONFIG cluster 0 0\r\n${list}\n\r\nEND\r\n`)),
  );
  const cache = { discovery: endpoint.address, discoveryIntervalMs: 50 };
  const bridge = await open(BOTH, { cache, limits: { actionTimeoutMs: 1 } });
  const { client } = bridge;
  list = `2\n|127.0.0.1|${next.port}`;
  await until(() => client.servers().join() === next.address);
  await until(() => isCached(bridge));
  await client.set('k', 'v');
  expect([await bridge.get('k'), (await next.peek('k'))?.value]).toEqual(['v', 'v']);
});

test('a strict lookup is read while discovery has given no list', async () => {
  const { open } = await fresh();
  const endpoint = closing(await fakeServer((socket) => socket.destroy()));
  const lookups = [{ ...USER_LOOKUP, consistency: 'strict' }];
  const bridge = await open(BOTH, { cache: { discovery: endpoint.address }, lookups });
  expect(await bridge.getJson('user:42')).toEqual(ANN);
});

test('the process ends after close, even if both stores have gone silent', async () => {
  const { written, url, memcached } = await fresh();
  const proxy = closing(await startProxy(Number(new URL(url).port)));
  const child = program(
    {
      ...written,
      cache: { servers: memcached.address },
      postgres: { url: changeUrl(url, { port: String(proxy.port) }) },
    },
    `const bridge = await openBridge(config, { install: true, invalidate: true });
     console.log(await bridge.get('name:42'));
     process.stdin.on('end', () => bridge.get('name:1').catch(() => {}).then(() => bridge.close())).resume();`,
  );
  await child.ready(() => child.output.includes('Ann'));
  proxy.silence();
  await memcached.freeze();
  child.child.stdin.end();
  expect(await child.exited).toBe(0);
});
