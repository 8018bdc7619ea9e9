import { expect, onTestFinished, test } from 'vitest';
import { KestrelClient, type KestrelOptions } from '../../adapters/kestrel/index.js';
import { kestrel as protocol, toKestrelExpiry } from '../../adapters/kestrel/protocol.js';
import { INCOMPLETE } from '../../src/client/protocol/protocol.js';
import { ReadBuffer } from '../../src/common/read-buffer.js';
import { freePort, until } from '../rig/process.js';
import { fakeServer } from '../rig/proxy.js';
import { everySplit, seeded } from '../rig/random.js';

const ITEM = 'VALUE q 0 1\r\na\r\nEND\r\n';
const empty = (request: string) => (request.startsWith('set') ? 'STORED\r\n' : 'END\r\n');
const endless = (request: string) => (request.includes('/open') ? ITEM : empty(request));

async function answering(answer: (request: string) => string, port = 0) {
  const requests: string[] = [];
  const server = await fakeServer(
    (socket) =>
      socket.on('data', (chunk) => {
        requests.push(String(chunk));
        socket.write(answer(String(chunk)));
      }),
    { host: '127.0.0.1', port },
  );
  onTestFinished(server.close);
  return { ...server, requests };
}

function clientOf(servers: { address: string }[], options: KestrelOptions = {}) {
  const client = new KestrelClient({ servers: servers.map(({ address }) => address), ...options });
  onTestFinished(() => client.close());
  return client;
}

const dead = async () => ({ address: `127.0.0.1:${await freePort()}` });

test('a bad name or option is refused before anything is sent', async () => {
  const server = await answering(empty);
  const client = clientOf([server]);
  const names = [
    '',
    'q/close',
    'q r',
    'q\r\nflush_all',
    'q\n',
    'q\0',
    'qį',
    '..',
    'a\\b',
    'q'.repeat(201),
    7,
  ];
  const calls = (names as string[]).flatMap((name) => [
    client.put(name, 'a'),
    client.take(name),
    client.peek(name),
    client.consume(name).next(),
  ]);
  for (const options of [5000, { timeout: 1 }, { waitMs: -1 }, { waitMs: '1/close' }, { signal: 1 }])
    calls.push(client.take('q', options as never));
  calls.push(client.put('q', {} as never), client.put('q', 'a', { ttl: -1 }));
  const codes = await Promise.all(calls.map((call) => call.catch((error) => error.codeName)));
  expect([new Set(codes), server.requests]).toEqual([new Set(['INVALID_ARGUMENTS']), []]);
  expect(() => new KestrelClient({ server: 'a' } as never)).toThrow('servers');
});

test('an expiry of a million seconds or more is sent as a Unix time', () => {
  expect([0, 999_999].map(toKestrelExpiry)).toEqual([0, 999_999]);
  for (const ttl of [1_000_000, 2_592_000, 2_592_001])
    expect(toKestrelExpiry(ttl) - Date.now() / 1000).toBeCloseTo(ttl, -1);
  expect(toKestrelExpiry(new Date(0))).toSatisfy((time) => time >= 1e6 && time < Date.now() / 1000);
});

test('an item is decoded wherever its reply is cut', () => {
  const random = seeded(1);
  for (const value of random.times(20, () => random.bytes(30))) {
    const reply = Buffer.concat([
      Buffer.from(`VALUE q 0 ${value.length}\r\n`),
      value,
      Buffer.from('\r\nEND\r\n'),
    ]);
    for (const chunks of everySplit(reply)) {
      const input = new ReadBuffer();
      const results = chunks.map((chunk) => {
        const room = input.room(64);
        input.end += chunk.copy(room as Buffer);
        return protocol.decode({ verb: 'read', key: 'q/open/t=5' }, input);
      });
      expect(results.filter((result) => result !== INCOMPLETE)).toEqual([{ value, flags: 0, cas: 0n }]);
    }
  }
});

test('puts are spread for each queue, past servers that are dead or full', async () => {
  const servers = [await answering(empty), await answering(empty)];
  const even = clientOf(servers);
  for (const queue of 'qrqr') await even.put(queue, 'a');
  for (const { requests } of servers) expect(requests.map((line) => line[4]).sort()).toEqual(['q', 'r']);
  const full = await answering(() => 'NOT_STORED\r\n');
  const client = clientOf([await dead(), full, servers[0]]);
  for (const queue of 'qqqq') await client.put(queue, 'a');
  expect(servers[0].requests).toHaveLength(6);
  await expect(clientOf([full]).put('q', 'a')).rejects.toMatchObject({ codeName: 'NOTSTORED' });
});

test('puts go past a draining server, which is still read', async () => {
  let refusals = 0;
  // As Kestrel's source has it: a bare SERVER_ERROR for the first put, and then it hangs up.
  const draining = await fakeServer((socket) =>
    socket.on('data', (chunk) => {
      if (!String(chunk).startsWith('set')) return void socket.write(endless(String(chunk)));
      refusals++;
      socket.end('SERVER_ERROR\r\n');
    }),
  );
  onTestFinished(draining.close);
  const other = await answering((request) =>
    request
      .match(/^[sg]et /gm)
      .map(empty)
      .join(''),
  );
  const client = clientOf([draining, other], { retryMs: 60_000 });
  await Promise.all([...'abcdef'].map((value) => client.put('q', value)));
  for (const value of 'gh') await client.put('q', value);
  expect(other.requests.join('').match(/^\w$/gm).sort().join('')).toBe('abcdefgh');
  expect(refusals).toBe(1);
  expect(String(await client.take('q'))).toBe('a');
  await expect(clientOf([draining]).put('q', 'a')).rejects.toThrow('draining');
});

test('a put that may have arrived is not sent again', async () => {
  const servers = [await answering(() => ''), await answering(() => '')];
  await expect(clientOf(servers, { timeoutMs: 50 }).put('q', 'a')).rejects.toMatchObject({
    codeName: 'TIMEOUT',
  });
  expect(servers.flatMap(({ requests }) => requests)).toHaveLength(1);
});

test('a take finds the one server with an item, and fails only if none answers', async () => {
  const client = clientOf([await dead(), await answering(empty), await answering(endless)]);
  for (const queue of 'qqqq') expect(String(await client.take(queue))).toBe('a');
  await expect(clientOf([await dead(), await dead()]).take('q')).rejects.toThrow('ECONNREFUSED');
});

test('an endless wait notices a silent server', async () => {
  const silent = [await answering(() => ''), await answering(() => '')];
  const waiting = clientOf(silent, { timeoutMs: 10 }).take('q', { waitMs: Number.POSITIVE_INFINITY });
  await expect(waiting).rejects.toMatchObject({ codeName: 'TIMEOUT' });
});

test('a signal and close each end a wait without the help of the server', async () => {
  const silent = await answering(() => '');
  const client = clientOf([silent], { timeoutMs: 60_000 });
  const stop = new AbortController();
  const [first, second] = [stop.signal, undefined].map((signal) =>
    client.take('q', { waitMs: 1000, signal }).catch((error) => error.message),
  );
  await until(() => silent.requests.length === 2);
  stop.abort(new Error('enough'));
  expect(await first).toBe('enough');
  await client.close();
  expect(await second).toBe('the client is closed');
}, 3000);

test('a loop waits for a server that is down, and says so', async () => {
  const port = await freePort();
  const errors = [];
  const client = clientOf([{ address: `127.0.0.1:${port}` }]);
  const next = client.consume('q', { onError: (error) => errors.push(error.codeName) }).next();
  await until(() => errors.length);
  await answering(endless, port);
  expect([await next, errors]).toMatchObject([{ value: { queue: 'q' } }, ['CONNECTION_FAILURE']]);
});

test('open items are limited, and a settled one makes room', async () => {
  const client = clientOf([await answering(endless)], { maxReaders: 1 });
  const item = await client.open('q');
  await expect(client.open('q')).rejects.toThrow('maxReaders');
  await item.confirm();
  expect(await client.open('q')).toBeDefined();
});

test('a refused confirm hangs up, which returns the item', async () => {
  let hungUp = false;
  const server = await fakeServer((socket) => {
    socket.on('data', (chunk) => socket.write(chunk.includes('/close') ? 'SERVER_ERROR disk\r\n' : ITEM));
    socket.on('close', () => (hungUp = true));
  });
  onTestFinished(server.close);
  await expect(clientOf([server]).take('q')).rejects.toThrow('may be delivered again: disk');
  await until(() => hungUp, 'the client to hang up', 2000);
});
