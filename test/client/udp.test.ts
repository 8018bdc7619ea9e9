import { createSocket } from 'node:dgram';
import dns from 'node:dns';
import { once } from 'node:events';
import { join } from 'node:path';
import { expect, onTestFinished, test, vi } from 'vitest';
import { useClient } from '../../src/client/client-or-options.js';
import { ConfigError, createClient, loadConfig } from '../../src/index.js';
import { writeConfig } from '../rig/daemon.js';
import { tempFolder, until } from '../rig/process.js';
import { clientOf, ownMemcached } from '../support/fixtures.js';

const PROTOCOLS = ['meta', 'text', 'binary'];

async function pair(options = {}, host = '127.0.0.1') {
  const memcached = await ownMemcached({ udp: true, host });
  const tcp = clientOf({ servers: memcached.address, ...options });
  const udp = clientOf({ servers: memcached.address, ...options, udp: true });
  const holds = (key, value) =>
    until(async () => (await tcp.get(key)) === value, `${key} to be ${value}`, 5000);
  return { memcached, tcp, udp, holds };
}

/** Shows what is on the wire, which a real server does not. */
async function recorder() {
  const socket = createSocket('udp4').bind(0, '127.0.0.1');
  onTestFinished(() => void socket.close());
  await once(socket, 'listening');
  const datagrams: Buffer[] = [];
  socket.on('message', (datagram) => datagrams.push(datagram));
  return { datagrams, servers: `127.0.0.1:${socket.address().port}` };
}

function resolving(lookup) {
  const spy = vi.spyOn(dns.promises, 'lookup').mockImplementation(lookup);
  onTestFinished(() => spy.mockRestore());
}

test.each(PROTOCOLS)('%s: every write arrives', async (protocol) => {
  const { memcached, tcp, udp, holds } = await pair({ protocol, namespace: 'n:' });
  const sent = [
    udp.set('k', 'é\r\n', { flags: 7 }),
    udp.add('k', 'refused'),
    udp.replace('absent', 'refused'),
    udp.append('k', '>'),
    udp.prepend('k', '<'),
    udp.touch('k', 500),
    udp.add('n', '1'),
    udp.replace('n', '20'),
    udp.set('gone', 'x'),
    udp.delete('gone'),
  ];
  expect(await Promise.all(sent)).toEqual(sent.map(() => true));
  expect([await udp.incr('k'), await udp.incr('n', 10), await udp.decr('n', 3)]).toEqual(
    Array(3).fill(undefined),
  );
  await holds('n', '27');
  expect(await tcp.getMany(['k', 'absent', 'gone'])).toEqual(new Map([['k', '<é\r\n>']]));
  expect((await tcp.getItem('k'))?.flags).toBe(7);
  expect(await memcached.ttl('n:k')).toBeGreaterThan(490);

  const create = () => udp.decr('new', 2, { initial: 50, ttl: 100 });
  if (protocol === 'text') await expect(create()).rejects.toMatchObject({ code: 28 });
  else {
    await Promise.all([create(), create(), udp.incr('lasting', 1, { initial: 5 })]);
    await holds('lasting', '5');
    expect([await tcp.get('new'), await memcached.ttl('n:lasting')]).toEqual(['48', -1]);
    expect(await memcached.ttl('n:new')).toBeGreaterThan(90);
  }
  await udp.flushAll();
  await holds('k', undefined);
});

test.each(PROTOCOLS)('%s: a request may fill one datagram, and no more', async (protocol) => {
  const { udp, holds } = await pair({ protocol });
  const most = 1400 - 8 - (protocol === 'binary' ? 24 + 8 + 1 : 'set k 0 0 1000 noreply\r\n\r\n'.length);
  await udp.set('k', Buffer.alloc(most, 'x'));
  await expect(udp.set('k', 'y'.repeat(most + 1))).rejects.toMatchObject({
    code: 37,
    message: expect.stringContaining('1401 bytes, and one UDP datagram holds 1400'),
  });
  await holds('k', 'x'.repeat(most));
  await udp.replace('k', 'z'.repeat(1334), { flags: 2 ** 32 - 1, ttl: 40 * 86_400 });
  await holds('k', 'z'.repeat(1334));
});

test('a datagram has the frame header and asks for no reply', async () => {
  const { datagrams, servers } = await recorder();
  const udp = clientOf({ servers, udp: true });
  await udp.set('k', 'v');
  await udp.delete('k');
  await clientOf({ servers, udp: true, protocol: 'binary' }).delete('k');
  await until(() => datagrams.length === 3);
  expect(datagrams.map((datagram) => datagram.toString('latin1'))).toEqual([
    '\0\0\0\0\0\x01\0\0set k 0 0 1 noreply\r\nv\r\n',
    '\0\x01\0\0\0\x01\0\0delete k noreply\r\n',
    `\0\0\0\0\0\x01\0\0\x80\x14\0\x01${'\0'.repeat(7)}\x01${'\0'.repeat(12)}k`,
  ]);
});

test('whatever needs an answer is refused, even with errorsAsMisses', async () => {
  const { udp } = await pair({ errorsAsMisses: true });
  const load = vi.fn();
  const calls = [
    () => udp.get('k'),
    () => udp.get('k', { touch: 1 }),
    () => udp.getBuffer('k'),
    () => udp.getItem('k'),
    () => udp.getValue('k'),
    () => udp.getMany(['k']),
    () => udp.stream(['k']).next(),
    () => udp.fetch('k', load),
    () => udp.cas('k', 'v', 1n),
    () => udp.stats(),
    () => udp.version(),
    async () => useClient(udp),
  ];
  for (const call of calls)
    await expect(call()).rejects.toMatchObject({ code: 28, message: expect.stringContaining('udp: true') });
  expect(load).not.toHaveBeenCalled();
});

test('keys go where TCP looks for them, over IPv4 and IPv6, and close sends them first', async () => {
  const both = [await ownMemcached({ udp: true }), await ownMemcached({ udp: true, host: '::1' })];
  const options = {
    servers: both.map(({ address }) => address),
    distribution: 'consistent',
    namespace: 'n:',
  };
  const [tcp, udp] = [clientOf(options), clientOf({ ...options, udp: true })];
  const keys = [...Array.from({ length: 60 }, (_, at) => `key${at}`), 'long'.repeat(80), 'a b'];
  for (const key of keys) void udp.set(key, key, { noreply: true });
  void udp.set('member', 'v', { group: 'g', noreply: true });
  await udp.close();
  expect(udp.metrics().map(({ commands, pending }) => commands > 0 && pending === 0)).toEqual([true, true]);
  await until(
    async () => (await tcp.getMany(keys)).size === keys.length && tcp.get('member', { group: 'g' }),
  );
  await expect(udp.set('k', 'v')).rejects.toThrow('the client is closed');
});

test('a port with no listener is a lost event, and the next address is tried', async () => {
  const { memcached, holds } = await pair({}, '::1');
  resolving(async () => [
    { address: '::1', family: 6 },
    { address: '127.0.0.1', family: 4 },
  ]);
  const udp = clientOf({ servers: `both.invalid:${memcached.port}`, udp: true, retryMs: 20 });
  const lost = once(udp, 'lost');
  await udp.set('k', 'v');
  expect((await lost)[0]).toMatchObject({ code: 3, message: expect.stringContaining('-U') });
  await until(async () => {
    expect(await Promise.all([udp.set('k', 'v'), udp.set('k', 'v')])).toEqual([true, true]);
    return udp.metrics()[0].connects > 1;
  });
  await holds('k', 'v');
});

test('writes to a memcached without -U all resolve', async () => {
  const udp = clientOf({ servers: (await ownMemcached()).address, udp: true });
  for (let count = 0; count < 10; count++) expect(await udp.set('k', 'v')).toBe(true);
  await until(() => udp.metrics()[0].errors > 0);
});

test('a name that does not resolve fails each write', async () => {
  // No resolver is asked for a label this long.
  const udp = clientOf({ servers: `${'a'.repeat(64)}.invalid`, udp: true });
  for (const key of ['a', 'b']) await expect(udp.set(key, 'v')).rejects.toMatchObject({ code: 2 });
});

test('datagrams wait within maxPending and timeoutMs', async () => {
  resolving(() => new Promise(() => {}));
  const udp = clientOf({ servers: 'slow.invalid', udp: true, maxPending: 2, timeoutMs: 20 });
  const codes = Promise.all(['a', 'b', 'c'].map((key) => udp.set(key, 'v').catch(({ code }) => code)));
  await udp.close();
  expect(await codes).toEqual([31, 31, 17]);
}, 5000);

test('TLS, a login and Unix sockets are refused', () => {
  for (const [options, cause] of [
    [{ tls: true }, 'tls'],
    [{ username: 'u', password: 'p' }, 'username'],
    [{ servers: 'one /run/m.sock' }, '/run/m.sock'],
  ] as const) {
    expect(() => createClient({ ...options, udp: true })).toThrow(ConfigError);
    expect(() => createClient({ ...options, udp: true })).toThrow(new RegExp(`udp.*${cause}`));
  }
  expect(() => clientOf({ udp: true }).addServer('/run/m.sock')).toThrow('Unix socket');
});

test('the importers honour USE_UDP, and a config says that the daemon does not', async () => {
  expect(createClient('--SERVER=one --USE-UDP').config.udp).toBe(true);
  expect(createClient({ import: '--SERVER=one --USE-UDP', udp: false }).config.udp).toBe(false);
  for (const on of [1, 0]) {
    const conf = writeConfig(
      `pgmemcache.default_servers = 'one'\npgmemcache.default_behavior = 'USE_UDP:${on}'`,
      join(tempFolder(), 'postgresql.conf'),
    );
    const { cache, notes } = await loadConfig(conf);
    expect([cache.udp, notes.map(({ key }) => key)]).toEqual(on ? [true, ['cache.udp']] : [false, []]);
  }
});
