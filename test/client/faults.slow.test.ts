import { once } from 'node:events';
import { Socket } from 'node:net';
import { describe, expect, onTestFinished, test, vi } from 'vitest';
import { MemcachedError, PartialFailure } from '../../src/index.js';
import { freePort, Process, until } from '../rig/process.js';
import { fakeServer, startProxy } from '../rig/proxy.js';
import { clientOf, closing, ownMemcached } from '../support/fixtures.js';

describe.each(['meta', 'text', 'binary'])('%s', (protocol) => {
  test('a reply that comes after its timeout reaches nobody', async () => {
    const memcached = await ownMemcached();
    const client = clientOf({ servers: memcached.address, protocol, timeoutMs: 1000 });
    await Promise.all([client.set('a', 'A'), client.set('b', 'B')]);
    await memcached.freeze();
    await expect(client.get('a')).rejects.toMatchObject({ code: 31, server: memcached.address });
    const next = client.get('b');
    memcached.thaw();
    expect(await next).toBe('B');
  });

  test('calls in flight fail when the server dies, and the client comes back by itself', async () => {
    const memcached = await ownMemcached();
    const client = clientOf({ servers: memcached.address, protocol, timeoutMs: 30_000 });
    await client.set('k', 'v');
    await memcached.freeze();
    const pending = Promise.allSettled([client.get('k'), client.set('k', 'w'), client.incr('n')]);
    await memcached.stop();
    expect((await pending).map(({ reason }) => reason.code)).toEqual([3, 3, 3]);
    await memcached.start();
    await until(() => client.set('k', 'again'));
    expect(await client.get('k')).toBe('again');
  });

  test('it recovers from a black hole', async () => {
    const proxy = closing(await startProxy((await ownMemcached()).port));
    const client = clientOf({ servers: proxy.address, protocol, timeoutMs: 1000 });
    await client.set('k', 'v');
    proxy.silence();
    await expect(client.get('k')).rejects.toMatchObject({ code: 31 });
    expect(await client.get('k')).toBe('v');
  });

  test('a failing server is marked down, fails fast, and is probed back', async () => {
    const memcached = await ownMemcached();
    const client = clientOf({ servers: memcached.address, protocol, timeoutMs: 200 });
    const [down, up] = [once(client, 'down'), once(client, 'up')];
    await memcached.freeze();
    for (const key of ['a', 'b']) await expect(client.get(key)).rejects.toThrow('no reply');
    expect(await down).toEqual([memcached.address, expect.any(MemcachedError)]);
    await expect(client.get('c')).rejects.toMatchObject({
      code: 31,
      reason: expect.stringContaining('marked down'),
    });
    memcached.thaw();
    expect(await up).toEqual([memcached.address]);
    expect(await client.get('c')).toBeUndefined();
  });

  test('a multi-get of 100,000 keys says which of them a dead server cost', async () => {
    const servers = await Promise.all([ownMemcached(), ownMemcached()]);
    const client = clientOf({ servers: servers.map(({ address }) => address), protocol, timeoutMs: 10_000 });
    const keys = Array.from({ length: 100_000 }, (_, at) => `k${at}`);
    await Promise.all(keys.map((key) => client.set(key, key)));
    expect((await client.getMany(keys)).size).toBe(100_000);

    await servers[1].stop();
    const error = await client.getMany(keys).catch((failure) => failure);
    const lost = keys.filter((key) => client.serverFor(key) === servers[1].address);
    expect(error).toBeInstanceOf(PartialFailure);
    expect(error).toMatchObject({ code: 19, server: servers[1].address });
    expect([...error.failures.keys()].sort()).toEqual(lost.sort());
    expect(error.results.size).toBe(100_000 - lost.length);
  });
});

test('the commands of one tick leave in one write', async () => {
  const client = clientOf({ servers: (await ownMemcached()).address });
  await client.get('warm');
  const write = vi.spyOn(Socket.prototype, 'write');
  onTestFinished(() => write.mockRestore());
  await Promise.all(Array.from({ length: 30 }, (_, at) => client.set(`k${at}`, 'v')));
  expect(write.mock.calls.filter(([data]) => String(data).startsWith('ms k'))).toHaveLength(1);
});

test.each([
  ['near', 0, [30, 10, 10, 10]],
  ['far', 100, [30, 30]],
])('callers in a loop, on a %s server', async (_, roundTripMs, sizes) => {
  let now = 0;
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now);
  const server = closing(
    await fakeServer((socket) =>
      socket.on('data', (commands) => {
        now += roundTripMs;
        socket.write('EN\r\n'.repeat(String(commands).split('\n').length - 1));
      }),
    ),
  );
  const client = clientOf({ servers: server.address });
  await client.get('warm');
  const write = vi.spyOn(Socket.prototype, 'write');
  onTestFinished(() => void [clock.mockRestore(), write.mockRestore()]);
  await Promise.all(Array.from({ length: 30 }, () => client.get('first').then(() => client.get('second'))));
  const writes = write.mock.calls.filter(([data]) => String(data).startsWith('mg '));
  expect(writes.map(([data]) => data.split('\n').length - 1)).toEqual(sizes);
});

test('replies that come with the end of the connection all count', async () => {
  const server = closing(
    await fakeServer((socket) => socket.once('data', () => socket.end('HD\r\n'.repeat(100)))),
  );
  const client = clientOf({ servers: server.address });
  expect(await Promise.all(Array.from({ length: 100 }, () => client.delete('k')))).toEqual(
    Array(100).fill(true),
  );
});

test.each([true, false])(
  'a busy process does not time out a healthy server (connected: %s)',
  async (connected) => {
    const client = clientOf({ servers: (await ownMemcached()).address, timeoutMs: 1000 });
    if (connected) await client.get('k');
    const reply = client.set('k', 'v');
    await new Promise((resolve) => process.nextTick(resolve));
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 1300);
    expect(await reply).toBe(true);
  },
);

test('connectTimeoutMs bounds connecting alone', async () => {
  const memcached = await ownMemcached({ args: ['-b', '1'] });
  const options = { servers: memcached.address, connectTimeoutMs: 300, timeoutMs: 5000 };
  const connected = clientOf(options);
  await connected.set('k', 'v');
  await memcached.freeze();
  const waiting = connected.get('k');
  // Past the listen backlog, the kernel leaves connections unanswered.
  const crowd = Array.from({ length: 10 }, () => clientOf(options).get('k'));
  await expect(Promise.race(crowd)).rejects.toMatchObject({
    code: 31,
    reason: 'not connected within 300 ms',
  });
  memcached.thaw();
  expect(await waiting).toBe('v');
});

test('a failure never passes for a miss', async () => {
  const servers = `127.0.0.1:${await freePort()}`;
  await expect(clientOf({ servers }).get('k')).rejects.toMatchObject({ code: 3, server: servers });
});

test.each([
  ['CLIENT_ERROR bad command line format\r\nEN\r\n', 9],
  ['HTTP/1.1 400 Bad Request\r\n\r\n', 8],
  ['VA 99999999999 f0\r\n', 8],
  ['VA -1 f0\r\n', 8],
  ['VA 1 f0\r\ntoo long\r\n', 8],
  ['x'.repeat(100_000), 8],
])('garbled reply %# fails the pipeline instead of shifting it', async (reply, code) => {
  const server = closing(await fakeServer((socket) => socket.once('data', () => socket.write(reply))));
  const client = clientOf({ servers: server.address });
  const results = await Promise.allSettled([client.get('a'), client.get('b')]);
  expect(results.map(({ reason }) => reason?.code)).toEqual([code, code]);
});

test('past maxPending it refuses at once', async () => {
  const client = clientOf({ servers: (await ownMemcached()).address, maxPending: 2 });
  const results = await Promise.allSettled(['a', 'b', 'c'].map((key) => client.get(key)));
  expect(results.map(({ reason }) => reason?.code)).toEqual([undefined, undefined, 17]);
});

test('close() also waits for calls of several steps', async () => {
  const client = clientOf({ servers: (await ownMemcached()).address });
  const entries = Array.from({ length: 1200 }, (_, at) => [`k${at}`, 'v']);
  const calls = [
    client.setMany(entries).then(({ size }) => size),
    client.incr('n', 1, { initial: 5 }),
    client.add('k0', 'w'),
    client.fetch('f', () => 'v'),
  ];
  await client.close();
  expect(await Promise.all(calls)).toEqual([1200, 5n, false, 'v']);
});

test('close() finishes what is in flight and lets the process exit; no adapter was loaded', async () => {
  const memcached = await ownMemcached();
  const script = `
    import { createRequire } from 'node:module';
    import { createClient } from 'mcdbridge';
    const client = createClient({ servers: '${memcached.address}' });
    client.set('k', 'last words');
    await client.close();
    console.log(await client.get('k').catch((error) => error.message));
    console.log(Object.keys(createRequire(import.meta.url).cache).filter((file) => /node_modules.(pg|modesl)/.test(file)));`;
  const child = new Process(process.execPath, ['--input-type=module', '-e', script]);
  expect([await child.exited, child.output]).toEqual([0, 'the client is closed\n[]\n']);
  expect(await memcached.peek('k')).toMatchObject({ value: 'last words' });
});
