import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, test } from 'vitest';
import { agi, agiEnvironment } from '../rig/agi.js';
import { startDaemon, writeConfig } from '../rig/daemon.js';
import { accepts, until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { seeded } from '../rig/random.js';
import { agentOn } from '../support/agents.js';
import { closing, ownMemcached, recordingLog, stopping } from '../support/fixtures.js';

const GET = ['mcdget', { variable: 'V', key: 'k' }];

function peer(port, options = {}) {
  const socket = connect({ port, host: '127.0.0.1', ...options })
    .on('error', () => {})
    .resume();
  return Object.assign(socket, { gone: new Promise((resolve) => socket.on('close', resolve)) });
}

describe.each(['agi', 'esl'])('the %s agent', (kind) => {
  test('cuts off a peer that stalls, and serves others meanwhile', async () => {
    const { port, act } = await agentOn(kind, { timeoutMs: 1000 });
    const stalled = peer(port);
    stalled.write('agi_network: y');
    expect(await act(...GET)).toEqual([16, '']);
    await stalled.gone;
  });

  test.each(['x', 'x: y\n', 'Content-Type: command/reply\n\n', 'Content-Length: 99999999999\n\n'])(
    'cuts off endless %j',
    async (unit) => {
      const { port, act } = await agentOn(kind, { timeoutMs: 600_000 });
      const flood = peer(port);
      flood.write(Buffer.alloc(8_000_000, unit));
      await flood.gone;
      expect(await act(...GET)).toEqual([16, '']);
    },
  );

  test('survives noise and resets', async () => {
    const { port, act } = await agentOn(kind);
    for (let seed = 0; seed < 100; seed++) {
      const random = seeded(seed);
      const socket = peer(port);
      await once(socket, 'connect');
      const parts = [
        '\n',
        '\n\n',
        'Content-Type: command/reply\n',
        'Content-Length: 3\n',
        'Reply-Text: %',
        '%E9',
        '__proto__: x\n',
        'agi_arg_1: ',
        '200 result=1\n',
      ];
      socket.write(seed % 2 ? random.bytes(200) : random.text(parts, 20), () =>
        seed % 3 ? socket.end() : socket.resetAndDestroy(),
      );
      await socket.gone;
    }
    expect(await act(...GET)).toEqual([16, '']);
  });

  test('honours allow and the connection cap', async () => {
    const log = recordingLog();
    const { port, act } = await agentOn(kind, {
      allow: ['127.0.0.1/32'],
      maxConnections: 2,
      timeoutMs: 600_000,
      log,
    });
    await peer(port, { localAddress: '127.0.0.2' }).gone;
    const held = [peer(port), peer(port)];
    await Promise.all(held.map((socket) => once(socket, 'connect')));
    await peer(port).gone;
    expect(log.lines).toMatchObject([{ peer: '127.0.0.2' }, { limit: 2 }]);
    for (const socket of held) socket.destroy();
    await until(async () => (await act(...GET))[0] === 16);
  });
});

test('a slot taken for a switch that has left is given back', async () => {
  const { port, memcached, client } = await agentOn('agi', { cache: { timeoutMs: 20_000 } });
  await memcached.freeze();
  const socket = peer(port).on('data', () => socket.write('200 result=0\n'));
  socket.write(agiEnvironment('mcdacquire,N,lines,1'));
  await until(() => client.cluster.servers[0].metrics().pending > 0);
  await socket.resetAndDestroy().gone;
  memcached.thaw();
  await until(async () => (await client.stats())[memcached.address].cas_hits === '1');
  expect(await agi(port, 'mcdacquire,N,lines,1')).toEqual({ N: '1', MCDRESULT: '0' });
});

test('on SIGTERM an action in flight finishes', async () => {
  const proxy = closing(await startProxy((await ownMemcached()).port));
  const config = {
    cache: { servers: proxy.address, timeoutMs: 20_000 },
    listen: { agi: 0 },
    limits: { actionTimeoutMs: 30_000 },
  };
  const daemon = stopping(await startDaemon(writeConfig(config)));
  proxy.holdFrom(/^ms /);
  const call = agi(daemon.port('agi'), 'mcdset,k,v');
  await until(proxy.holding);
  daemon.signal('SIGTERM');
  await until(async () => !(await accepts({ port: daemon.port('agi') })));
  proxy.release();
  expect([await call, await daemon.exited]).toEqual([{ MCDRESULT: '0' }, 0]);
});
