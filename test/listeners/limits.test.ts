import { once } from 'node:events';
import { connect } from 'node:net';
import { PassThrough } from 'node:stream';
import { expect, onTestFinished, test } from 'vitest';
import { startGateway } from '../../adapters/gateway/index.js';
import { Window } from '../../adapters/gateway/window.js';
import { startHttpAgent } from '../../adapters/http/index.js';
import { startSqlLink } from '../../adapters/postgres/index.js';
import { startHttp } from '../../bridge/daemon/http.js';
import { Holdings } from '../../src/common/holdings.js';
import { ReadBuffer } from '../../src/common/read-buffer.js';
import { nextTurn } from '../../src/common/turns.js';
import { exchange } from '../rig/memcached.js';
import { until } from '../rig/process.js';
import { agentOn, portOf, switches } from '../support/agents.js';
import { clientOf, closing, ownMemcached, recordingLog } from '../support/fixtures.js';

const NEVER_MS = 600_000;

function peer(port, input) {
  const socket = connect({ port, host: '127.0.0.1' }).on('error', () => {});
  onTestFinished(() => void socket.destroy());
  socket.write(input, 'latin1');
  return Object.assign(socket, { gone: new Promise((resolve) => socket.on('close', resolve)) });
}

async function serve(start, options = {}) {
  const memcached = await ownMemcached();
  const [client, log] = [clientOf({ servers: memcached.address }), recordingLog()];
  const listener = await start({ address: '0', services: { client }, timeoutMs: NEVER_MS, log, ...options });
  closing({ close: () => listener.close(0) });
  const cutOff = () => log.lines.filter(({ bytes }) => bytes).length;
  return { memcached, client, cutOff, port: portOf(listener) };
}

/** The most that `count` rises in one round of the event loop, on its way to `total`. */
async function mostInARound(count, total) {
  let most = 0;
  for (let before = 0; before < total; before = count()) {
    await new Promise(setImmediate);
    most = Math.max(most, count() - before);
  }
  return most;
}

test('one waiting peer goes on in each round, in order', async () => {
  const order = [];
  for (const at of [0, 1, 2]) void nextTurn().then(() => order.push(at));
  expect([await mostInARound(() => order.length, 3), order]).toEqual([1, [0, 1, 2]]);
});

test('the peer that has held the most for the longest goes, and one alone never does', async () => {
  const holdings = new Holdings(100, () => {});
  const sockets = [0, 1, 2, 3].map(() => new PassThrough());
  const [old, small, passing, closed] = sockets.map((socket) => holdings.open(socket as never));
  closed(1000);
  expect(sockets[3].destroyed).toBe(false);
  await once(sockets[3].destroy(), 'close');
  small(11);
  old(40);
  const since = performance.now();
  await until(() => performance.now() > since + 50);
  passing(50);
  expect(sockets.map(({ destroyed }) => destroyed)).toEqual([true, false, false, true]);
});

test.each([
  ['agi', switches.agi.start, 'x'.repeat(9000)],
  ['esl', switches.esl.start, 'x'.repeat(9000)],
  ['actions', startHttpAgent, `GET /${'x'.repeat(8995)}`],
  ['http', (options) => startHttp(options, {}), `GET /${'x'.repeat(8995)}`],
  ['gateway', startGateway, 'x'.repeat(9000)],
  ['sql', (options) => startSqlLink({ ...options, password: 'p' }), `\0\0\x27\0${'x'.repeat(8996)}`],
])('%s keeps only as many unfinished requests as fit its total', async (_name, start, input) => {
  const { port, cutOff } = await serve(start, { maxHeldBytes: 30_000 });
  const peers = Array.from({ length: 10 }, () => peer(port, input).resume());
  await until(() => peers.filter(({ closed }) => closed).length >= 7);
  expect(cutOff()).toBe(7);
});

test.each([
  ['agi', '\n'.repeat(20_000)],
  ['esl', 'a: b\n\n'.repeat(1100)],
  ['esl', `Content-Length: 900000\n\n${'x'.repeat(900_000)}`.repeat(3)],
])('%s cuts off a peer that sends more than any action takes (%#)', async (kind, input) => {
  const { port, act } = await agentOn(kind, { timeoutMs: NEVER_MS });
  await peer(port, input).resume().gone;
  expect(await act('mcdget', { variable: 'V', key: 'k' })).toEqual([16, '']);
});

test('pipelined requests for a page render it once, and so do overlapping ones', async () => {
  let [renders, release] = [0, () => {}];
  const released = new Promise<void>((resolve) => (release = resolve));
  const pages = {
    '/metrics': async () => {
      renders++;
      await released;
      return { status: 200, body: 'é' };
    },
    '/healthz': () => ({ status: 200, body: 'ok' }),
  };
  const { port } = await serve((options) => startHttp(options, pages));
  const request = 'GET /metrics HTTP/1.1\r\nHost: a\r\n\r\n';
  const peers = [20_000, 1, 1].map((times) => peer(port, request.repeat(times)));
  await until(() => renders);
  expect(await (await fetch(`http://127.0.0.1:${port}/healthz`)).text()).toBe('ok');
  release();
  for (const socket of peers)
    expect((await socket.toArray()).join('').match(/200 OK|é/g)).toEqual(['200 OK', 'é']);
  expect(renders).toBe(1);
});

test('pipelined actions that need no answer from memcached take turns', async () => {
  let served = 0;
  const { port } = await serve(startHttpAgent, { onAction: () => served++ });
  peer(port, 'GET /mcdget HTTP/1.1\r\nHost: a\r\n\r\n'.repeat(300)).resume();
  expect(await mostInARound(() => served, 300)).toBeLessThanOrEqual(2);
});

test('empty lines to the gateway take turns', async () => {
  let served = 0;
  const { port } = await serve(startGateway, { onRequest: () => served++ });
  peer(port, '\n'.repeat(20_000)).resume();
  expect(await mostInARound(() => served, 20_000)).toBeLessThanOrEqual(128);
});

test('few large values are fetched for a gateway peer that does not read, and it gets all once it does', async () => {
  let served = 0;
  const { port, client } = await serve(startGateway, { onRequest: () => served++ });
  await client.set('big', Buffer.alloc(1_000_000));
  const socket = peer(port, `${'get big\r\n'.repeat(64)}quit\r\n`);
  await until(() => served);
  // It shares the connection to memcached, so whatever was asked before it has been answered.
  expect(await exchange({ port }, 'get none\r\n')).toBe('END\r\n');
  expect(served).toBeLessThan(32);
  expect(Buffer.concat(await socket.toArray()).length).toBe(64 * 1_000_028);
});

test('replies that the gateway is still gathering count towards its total', async () => {
  const { port, client, cutOff } = await serve(startGateway, { maxHeldBytes: 4_000_000 });
  await client.set('big', Buffer.alloc(100_000));
  for (const _ of [1, 2, 3, 4, 5]) peer(port, `get${' big'.repeat(5000)}\r\n`);
  await until(() => cutOff() >= 3);
  expect(await exchange({ port }, 'get none\r\n')).toBe('END\r\n');
});

test("a gateway peer's window opens on small replies, and narrows on a large one or under the others' load", () => {
  const load = { keys: 0 };
  const [window, other] = [new Window(load), new Window(load)];
  const sizeAfter = (count, bytes) => {
    for (let at = 0; at < count; at++) {
      window.ask(1);
      window.answered(1, bytes);
    }
    return Math.floor(window.size);
  };
  expect([window.size, sizeAfter(99, 100), sizeAfter(1, 1_000_000), sizeAfter(99, 100)]).toEqual([
    4, 64, 2, 64,
  ]);
  expect([window.ask(100), other.ask(100)]).toEqual([16, 4]);
  load.keys = 2048;
  expect([window.size, window.ask(100)]).toEqual([2, 2]);
});

test('a consumed large frame is let go, and what follows it is kept', () => {
  const input = new ReadBuffer();
  input.append(Buffer.from(`${'x'.repeat(1_000_000)}get`));
  input.start = 1_000_000;
  input.trim();
  expect([input.bytes.length, input.text(input.start, input.end)]).toEqual([3, 'get']);
});
