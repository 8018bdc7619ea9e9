import { describe, expect, test, vi } from 'vitest';
import { HangupWatcher, startEslAgent } from '../../adapters/freeswitch/index.js';
import { SlotRegistry } from '../../adapters/freeswitch/slot-registry.js';
import { acquireSlot } from '../../src/dialplan/slots.js';
import { MemcachedError } from '../../src/index.js';
import { sweep } from '../../src/trust/sweep.js';
import { agi } from '../rig/agi.js';
import { startDaemon, writeConfig } from '../rig/daemon.js';
import { recording } from '../rig/esl.js';
import { until } from '../rig/process.js';
import { fakeServer, startProxy } from '../rig/proxy.js';
import { agentOn, portOf, switches } from '../support/agents.js';
import { clientOf, closing, ownMemcached, recordingLog, stopping } from '../support/fixtures.js';

const [key, variable] = ['lines', 'V'];
const range = (count) => Array.from({ length: count }, (_, at) => at);

describe.each(['agi', 'esl'])('over %s', (kind) => {
  test('a slot belongs to its call', async () => {
    const { act, memcached } = await agentOn(kind);
    const acquire = (call) => act('mcdacquire', { variable, key, argument: '2', call });
    expect([await acquire('a'), await acquire('a'), await acquire('b'), await acquire('c')]).toEqual([
      [0, '1'],
      [0, '1'],
      [0, '2'],
      [121, '2'],
    ]);
    expect(await memcached.ttl(key)).toBeCloseTo(4 * 3600, -1);
    for (const call of ['a', 'a', 'stranger']) expect(await act('mcdrelease', { key, call })).toEqual([0]);
    expect([await acquire('c'), await acquire('a')]).toEqual([
      [0, '2'],
      [121, '2'],
    ]);
  });

  test('a missed hangup expires by itself, though other calls keep the key alive', async () => {
    const { act } = await agentOn(kind);
    const acquire = (call, ttl?) => act('mcdacquire', { variable, key, argument: '2', call, ttl });
    await acquire('long');
    expect(await acquire('lost', '1')).toEqual([0, '2']);
    await until(async () => (await acquire('next'))[0] === 0);
    expect(await acquire('one too many')).toEqual([121, '2']);
  });

  test('mcdrate counts in a window that the first call opens', async () => {
    const { act, memcached } = await agentOn(kind);
    const counts = await Promise.all(range(30).map(() => act('mcdrate', { variable, key, argument: '60' })));
    expect(counts.map(([, count]) => Number(count)).sort((a, b) => a - b)).toEqual(
      range(30).map((at) => at + 1),
    );
    expect(await act('mcdrate', { variable, key, argument: '9000' })).toEqual([0, '31']);
    expect(await memcached.ttl(key)).toBeCloseTo(60, -1);
    expect(await act('mcdrate', { variable, key, argument: '0' })).toEqual([127, '']);
    expect(await act('mcdacquire', { variable, key, argument: '5' })).toEqual([12, '']);
  });
});

test('a release that fails is tried again, unless the call has taken its slot anew', async () => {
  const { act, client } = await agentOn('agi');
  const acquire = (call) => act('mcdacquire', { variable, key, argument: '2', call });
  await Promise.all([acquire('stays'), acquire('ends')]);
  const outage = vi.spyOn(client.cluster, 'route').mockImplementation(() => {
    throw new MemcachedError('TIMEOUT', 'no reply', { server: 'memcached' });
  });
  // So the retry for the first, were it still owed, would come before the second's.
  for (const call of ['stays', 'ends']) expect(await act('mcdrelease', { key, call })).toEqual([31]);
  expect(await acquire('stays')).toEqual([31, '']);
  outage.mockRestore();
  expect(await until(async () => (await acquire('next')).join() === '0,2')).toBe(true);
  expect(await acquire('ends')).toEqual([121, '2']);
});

test("a FreeSWITCH call's slots are found with another server down, and after the servers have changed", async () => {
  const memcacheds = await Promise.all([ownMemcached(), ownMemcached(), ownMemcached()]);
  const [before, after] = [2, 3].map((count) =>
    clientOf({ servers: memcacheds.slice(0, count).map(({ address }) => address) }),
  );
  const home = memcacheds[0].address;
  const limit = Buffer.from(
    range(100)
      .map(String)
      .find((name) => [before, after].every((client) => client.serverFor(name) === home)),
  );
  await memcacheds[1].stop();
  const calls = range(40).map((at) => `call-${at}`);
  for (const call of calls) {
    await new SlotRegistry(before, 'pbx').note(call, limit, 60);
    await acquireSlot(before, limit, call, 40, 60);
  }
  const order = { id: 'x', ours: [], stale: [], keptBy: [before.config] };
  await sweep({ ...after.config, exclusive: true }, after.servers()[0], order);

  const registry = new SlotRegistry(after, 'pbx');
  expect(await registry.calls()).toEqual(new Set(calls));
  await Promise.allSettled(calls.map((call) => registry.releaseAll(call)));
  await until(async () => (await after.get(limit)) === undefined);
});

test('200 calls race through two daemons for 10 slots', async () => {
  const file = writeConfig({
    cache: { servers: (await ownMemcached()).address, timeoutMs: 10_000 },
    listen: { agi: 0 },
    limits: { actionTimeoutMs: 20_000 },
  });
  const daemons = [stopping(await startDaemon(file)), stopping(await startDaemon(file))];
  const calls = await Promise.all(
    range(200).map((at) => agi(daemons[at % 2].port('agi'), 'mcdacquire,N,lines,10')),
  );
  const count = (result) => calls.filter(({ MCDRESULT }) => MCDRESULT === result).length;
  expect([count('0'), count('121')]).toEqual([10, 190]);
});

test('a limit of 30,000 fits', async () => {
  const client = clientOf({ servers: (await ownMemcached()).address, timeoutMs: 10_000 });
  const calls = await Promise.all(
    range(30_001).map((at) => acquireSlot(client, Buffer.from(key), `call-${at}`, 30_000, 3600)),
  );
  expect(calls.slice(-2)).toEqual([
    { outcome: 'taken', inUse: 30_000 },
    { outcome: 'full', inUse: 30_000 },
  ]);
});

test('two Asterisk servers with the same channel id hold two slots', async () => {
  const { port } = await agentOn('agi');
  const acquire = (ENTITYID) =>
    agi(port, 'mcdacquire,N,lines,5', { headers: { uniqueid: '1.1' }, variables: { ENTITYID } });
  expect([(await acquire('aa')).N, (await acquire('bb')).N]).toEqual(['1', '2']);
});

test.each(['mcdcounter', 'mcdrate'])(
  '%s with an unknown outcome is reported, not repeated',
  async (action) => {
    const memcached = await ownMemcached();
    const proxy = closing(await startProxy(memcached.port));
    const { act } = await agentOn('agi', { cache: { servers: proxy.address, timeoutMs: 1000 } });
    await act('mcdcounterset', { key, argument: '0' });
    proxy.holdFrom(/^ma /);
    expect(await act(action, { variable, key, argument: '1' })).toEqual([31, '']);
    proxy.release();
    await until(async () => (await memcached.peek(key)).value !== '0');
    expect(await act('mcdcounter', { variable, key })).toEqual([0, '1']);
  },
);

describe('the hangup watcher, against the recorded switch', () => {
  const [greeting, , accepted, , subscribed, , , afterOriginate] = recording('inbound').map(
    ({ text }) => text,
  );
  const destroyEvent = afterOriginate.slice(afterOriginate.indexOf('Content-Length'));
  const RECORDED_CALL = '5567719e-b14c-4920-b53c-41e2355dd8d9';

  async function setUp(password = 'labpass') {
    const proxy = closing(await startProxy((await ownMemcached()).port));
    const client = clientOf({ servers: proxy.address, timeoutMs: 1500 });
    const port = portOf(
      closing(await startEslAgent({ address: '0', services: { client }, noteSlots: true })),
    );
    const pbx = { live: new Set(), socket: undefined };
    const api = (body) => `Content-Type: api/response\nContent-Length: ${body.length}\n\n${body}`;
    const server = await fakeServer((socket) => {
      pbx.socket = socket.on('data', (data) => {
        const [command, first, second] = String(data).trim().split(' ');
        if (command === 'auth')
          socket.write(first === 'labpass' ? accepted : accepted.replace('+OK accepted', '-ERR invalid'));
        else
          socket.write(
            command === 'event'
              ? subscribed
              : api(first === 'switchname' ? 'vm' : String(pbx.live.has(second))),
          );
      });
      socket.write(greeting);
    });
    const log = recordingLog();
    const watcher = stopping(
      new HangupWatcher({ address: closing(server).address, password, services: { client }, log }),
    );
    const acquire = (call) =>
      pbx.live.add(call) &&
      switches.esl.act(port, 'mcdacquire', { variable, key: 'two words', argument: '2', call });
    return { pbx, server, watcher, acquire, log, proxy };
  }

  test('it releases at hangup, and catches up after a reconnect', async () => {
    const { pbx, server, watcher, acquire } = await setUp();
    await until(() => watcher.connected);
    expect([await acquire(RECORDED_CALL), await acquire('b'), await acquire('c')]).toEqual([
      [0, '1'],
      [0, '2'],
      [121, '2'],
    ]);
    pbx.socket.write(destroyEvent);
    await until(async () => (await acquire('c'))[0] === 0);
    server.disconnect();
    pbx.live.delete('b');
    await until(async () => (await acquire('d'))[0] === 0);
    expect(await acquire('e')).toEqual([121, '2']);
  });

  test('it releases a slot whose taking was never confirmed', async () => {
    const { pbx, watcher, acquire, proxy } = await setUp();
    await until(() => watcher.connected);
    proxy.holdFrom(/^ms [0-9a-f]{32} /);
    expect(await acquire(RECORDED_CALL)).toEqual([31, '']);
    proxy.release();
    await until(async () => (await acquire('b'))[1] === '2');
    pbx.socket.write(destroyEvent);
    await until(async () => (await acquire('c'))[0] === 0);
  });

  test('a wrong password is named as the cause, and not printed', async () => {
    const { log } = await setUp('hunter2');
    await until(() => log.lines.length);
    expect(log.lines[0].error).toContain('is the password right?');
    expect(JSON.stringify(log.lines)).not.toContain('hunter2');
  });
});
