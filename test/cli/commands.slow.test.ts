import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { redact } from '../../src/config/redact.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { changeUrl } from '../rig/postgres.js';
import { freePort, tempFolder, until } from '../rig/process.js';
import { fakeServer } from '../rig/proxy.js';
import { commandsFor } from '../support/commands.js';
import { bridge, closing, LOOKUP_ROUTES, ownMemcached } from '../support/fixtures.js';
import { linked } from '../support/linked.js';

async function withRoutes(options = {}) {
  const rig = await bridge({ servers: 2, lookups: LOOKUP_ROUTES, ...options });
  return { ...rig, ...commandsFor(rig.written) };
}

test('init writes a config that check accepts, also with its comments switched on', async () => {
  const cwd = tempFolder();
  expect(await mcdbridge(['check'], { cwd })).toMatchObject({
    code: 1,
    output: expect.stringContaining('mcdbridge init'),
  });
  expect([(await mcdbridge(['init'], { cwd })).code, (await mcdbridge(['init'], { cwd })).code]).toEqual([
    0, 1,
  ]);
  expect(await mcdbridge(['check'], { cwd })).toMatchObject({
    code: 0,
    stdout: expect.stringContaining('timeoutMs: 1000'),
  });
  const file = join(cwd, 'mcdbridge.yaml');
  writeConfig(readFileSync(file, 'utf8').replace(/^( *)# ( *(- )?(?!import|yaml)[a-z]\w+:)/gm, '$1$2'), file);
  const { stdout } = await mcdbridge(['check', '--json'], {
    cwd,
    env: { DATABASE_URL: 'postgres://u:hunter2@h/d' },
  });
  expect(JSON.parse(stdout)).toMatchObject({
    postgres: { url: 'postgres://u:***@h/d' },
    lookups: [{ watch: 'auto' }, { longestPrefix: 'rates.prefix' }],
    listen: { agi: '4573' },
  });
});

test("check reads another tool's file, reports what has no effect, and hides secrets", async () => {
  const { code, output } = await mcdbridge(['check', '-c', 'test/fixtures/import/postgresql.conf']);
  expect([code, output.includes('#1')]).toEqual([0, false]);
  expect(output).toMatch(/postgresql.conf:6: .*DEAD_TIMEOUT: has no effect/);
  const secrets = {
    url: 'postgres://u:hun/t#e@r2@h/d',
    directUrl: 'postgres://h/d?password=hunter2&sslpassword=hunter2',
    linkPassword: 'hunter2',
    key: '-----BEGIN hunter2',
  };
  expect(JSON.stringify(redact(secrets))).not.toMatch(/hun|r2/);
});

test('wrong usage exits with 2, and every command has help', async () => {
  for (const args of [
    ['nonsense'],
    ['get'],
    ['set', 'k', 'v', '--ttl', 'soon'],
    ['set', 'k', 'v', '--flags', '9999999999'],
    ['incr', 'k', '--initial', '-3'],
    ['verify', '--sample', '0'],
  ])
    expect((await mcdbridge(args)).code).toBe(2);
  const { stdout } = await mcdbridge(['--help']);
  for (const name of 'init check install uninstall run status doctor verify get set delete incr stats locate'.split(
    ' ',
  )) {
    expect(stdout).toMatch(new RegExp(`^  ${name} `, 'm'));
  }
});

test('get, set, incr, delete and stats', async () => {
  const { run, json, memcacheds } = await withRoutes();
  expect(await run('set', 'n', '10', '--ttl', '60')).toMatchObject({ code: 0 });
  expect(await run('incr', 'n', '-3')).toMatchObject({ code: 0, stdout: '7\n' });
  expect(await json('get', 'did:100', '--cached')).toMatchObject({ exit: 3, value: null });
  expect(await run('get', 'did:100')).toMatchObject({ code: 0, stdout: 'alice\n' });
  expect([await json('delete', 'n'), await json('incr', 'n')]).toMatchObject([
    { exit: 0, deleted: true },
    { exit: 3, value: null },
  ]);
  expect(await json('stats')).toMatchObject(
    Object.fromEntries(memcacheds.map(({ address }) => [address, { threads: '1' }])),
  );
  await Promise.all(memcacheds.map(({ stop }) => stop()));
  expect(await json('get', 'n')).toMatchObject({
    exit: 1,
    code: 3,
    error: expect.stringContaining('ECONNREFUSED'),
  });
});

test('locate', async () => {
  const { json, client } = await withRoutes({ cache: { namespace: 'pbx:' } });
  expect(await json('locate', 'did:1 2')).toMatchObject({
    sent: expect.stringMatching(/^pbx:[0-9a-f]{32}$/),
    server: client.serverFor('did:1 2'),
    watches: [{ table: 'routes', key: 'did:{did}' }],
    lookup: { key: 'did:{did}', parameters: ['1 2'] },
  });
  expect(await json('locate', 'other')).toMatchObject({ watches: [], lookup: null });
});

test('status', async () => {
  const { json, run, sql, daemon, drained, memcacheds } = await withRoutes();
  await sql('delete from routes');
  expect(await json('status')).toMatchObject({
    exit: 3,
    active: null,
    backlog: 2,
    lagSeconds: expect.toSatisfy((lag) => lag > 0),
  });
  const first = await daemon();
  await drained();
  const second = await daemon();
  const named = ({ child }) => expect.stringContaining(`:${child.pid}`);
  expect(await json('status')).toMatchObject({
    exit: 0,
    active: named(first),
    standbys: [named(second)],
    backlog: 0,
  });
  await memcacheds[1].stop();
  await sql('select mcd.memcache_flush_all()');
  await until(async () => (await sql('select from mcd.parked')).length);
  expect(await run('status')).toMatchObject({
    code: 3,
    stdout: expect.stringMatching(/down: .*; 1 rows wait for it/),
  });
});

test('doctor finds nothing wrong with a healthy set-up, and ends with a round trip', async () => {
  const { config } = await linked({ servers: 2, lookups: LOOKUP_ROUTES });
  const { exit, findings } = await commandsFor(config).json('doctor');
  expect([exit, findings.filter(({ state }) => state !== 'ok')]).toEqual([0, []]);
  expect(findings.map(({ part }) => part)).toEqual(
    expect.arrayContaining(['SQL link', 'listen.sql', 'lookup did:{did}']),
  );
  expect(findings.at(-1)).toMatchObject({
    part: 'round trip',
    message: expect.stringContaining('2 of 2 servers'),
  });
});

test('doctor names each problem and its remedy', async () => {
  const { written, sql, memcacheds } = await withRoutes();
  const noCas = await ownMemcached({ args: ['-C'] });
  await memcacheds[0].stop();
  await sql(`create table names (did text); alter table routes disable trigger user;
    insert into mcd.outbox (key, queued_at) values ('k', now() - interval '1 min')`);
  const lookups = [
    { key: 'did:{did}', query: 'select target from routes join names using (did) where did = $1' },
    { key: 'orphan:{x}', query: 'select $1::text' },
    { key: 'broken:{x}', query: 'select nothing' },
  ];
  const cache = { servers: [...written.cache.servers, noCas.address] };
  const watch = [{ table: 'routes', keys: ['did:{did}', 'more:{did}'] }];
  const { code, stdout } = await commandsFor({ ...written, cache, lookups, watch }).run('doctor');
  expect(code).toBe(3);
  for (const [problem, remedy] of [
    ['ECONNREFUSED', 'start it'],
    ['no CAS tokens', 'without -C'],
    ['is disabled', 'mcdbridge install'],
    ['were not installed for this config', 'mcdbridge install'],
    ['reads public.names', 'watch that too'],
    ['no watch clears its keys', 'add a watch'],
    ['"nothing" does not exist', 'correct its query'],
    ['no daemon is active', 'mcdbridge run'],
    ['stuck: 1 rows', 'start the daemon'],
    ['did not reach', 'check that a daemon is active'],
  ]) {
    expect(stdout).toMatch(new RegExp(`${problem}.*\n +-> .*${remedy}`));
  }
});

test.each([
  ['lists its keys', [], 4],
  ['does not', ['-X'], 3],
])('verify, on a memcached that %s', async (_, args, staleCount) => {
  const servers = (await ownMemcached({ args })).address;
  const { json, run, sql, lookups, client } = await withRoutes({ cache: { servers, namespace: 'pbx:' } });
  await sql(`insert into routes select n, 'x' from generate_series(1000, 1094) n;
    insert into routes values ('two words', 'x')`);
  const dids = [...(await sql('select did from routes')).map(({ did }) => did), 'absent', 'new'];
  for (const did of dids) await lookups.get(lookups.match(`did:${did}`));
  await client.setMany([
    ['unrelated', 'x'],
    ['did:no such row', 'x'],
  ]);
  await sql(`update routes set target = 'changed' where did in ('100', 'two words'); delete from routes where did = '200';
    insert into routes values ('new', 'x')`);

  const stale = ['did:100', 'did:200', 'did:new', 'did:two words'].filter(
    (key) => staleCount === 4 || key !== 'did:200',
  );
  const compared = staleCount === 4 ? 100 : 98;
  expect(await json('verify', '--all')).toMatchObject({
    exit: 3,
    compared,
    stale,
    unidentified: staleCount === 4 ? 1 : 0,
    share: (compared - staleCount) / compared,
  });
  expect(await json('verify', '--sample', '10')).toMatchObject({ compared: 10 });
  expect(await run('verify', '--all', '--repair', '--progress')).toMatchObject({
    code: 0,
    output: expect.stringContaining(`#] ${compared}/${compared}`),
  });
  expect(await run('verify', '--all')).toMatchObject({ code: 0, stdout: expect.stringContaining('(100%)') });
});

test('stats and verify go on without a dead server, and name it', async () => {
  const { json, run, sql, lookups, client, memcacheds } = await withRoutes();
  const [dead, alive] =
    memcacheds[0].address === client.serverFor('did:100') ? memcacheds.toReversed() : memcacheds;
  await lookups.get(lookups.match('did:100'));
  await sql(`update routes set target = 'changed'`);
  await dead.stop();
  expect(await json('stats')).toEqual({
    exit: 1,
    [alive.address]: expect.objectContaining({ threads: '1' }),
  });
  expect((await run('stats')).output).toContain(`mcdbridge: memcached ${dead.address}`);
  expect(await json('verify', '--all', '--repair')).toMatchObject({
    exit: 1,
    stale: ['did:100'],
    unreachable: [dead.address],
  });
  expect(await client.get('did:100')).toBeUndefined();
});

test('doctor sees a listener that nobody may reach, twin switches, and a dead url beside a good directUrl', async () => {
  const { written, url, daemon } = await withRoutes();
  await daemon();
  const freeswitch = async () => {
    const { address } = closing(
      await fakeServer((socket) => {
        socket.on('data', (command) =>
          socket.write(
            String(command).startsWith('auth')
              ? 'Content-Type: command/reply\nReply-Text: +OK accepted\n\n'
              : 'Content-Type: api/response\nContent-Length: 3\n\npbx',
          ),
        );
        socket.write('Content-Type: auth/request\n\n');
      }),
    );
    return { address, password: 'x' };
  };
  const { findings } = await commandsFor({
    ...written,
    postgres: { url: changeUrl(url, { port: String(await freePort()) }), directUrl: url },
    listen: { agi: 0 },
    allow: '192.0.2.0/24',
    freeswitch: { eventSockets: [await freeswitch(), await freeswitch()] },
  }).json('doctor');
  expect(findings.filter(({ state }) => state === 'problem').map(({ remedy }) => remedy)).toEqual(
    ['add 127.0.0.1', 'a switchname of its own', 'check postgres.url'].map((text) =>
      expect.stringContaining(text),
    ),
  );
});
