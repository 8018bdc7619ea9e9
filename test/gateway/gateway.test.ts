import { once } from 'node:events';
import { connect, Socket } from 'node:net';
import { expect, onTestFinished, test, vi } from 'vitest';
import { startGateway } from '../../adapters/gateway/index.js';
import { RequestParser } from '../../adapters/gateway/requests.js';
import { LEASE_FLAGS } from '../../src/client/protocol/markers.js';
import { exchange } from '../rig/memcached.js';
import { until } from '../rig/process.js';
import { everySplit, seeded } from '../rig/random.js';
import { portOf } from '../support/agents.js';
import { bridge, clientOf, closing, LOOKUP_ROUTES, ownMemcached } from '../support/fixtures.js';

const SLOW = { key: 'slow:{x}', query: 'select $1::text from pg_sleep(0.1)' };

async function setUp(options = {}, cache = {}) {
  const rig = await bridge({
    servers: 3,
    lookups: [...LOOKUP_ROUTES, SLOW],
    cache: { namespace: 'ns:', ...cache },
  });
  const listener = closing(await startGateway({ address: '0', services: rig, ...options }));
  const port = portOf(listener);
  return { ...rig, port, listener, say: (commands) => exchange({ port }, commands) };
}

const LONG = 'k'.repeat(251);
const MALFORMED =
  `nonsense, incr, incr n, incr n x, incr n -1, decr n 1 2 3, incr ${LONG} 1, touch a, touch a x, touch ${LONG} 1,
  delete, delete a 5, delete a b c, delete ${LONG}, flush_all x, verbosity, gat x a, gat`.split(/,\s+/);

function randomRequest(random) {
  const key = () => random.pick(['a', 'b', 'c', 'é', 'k'.repeat(250)]);
  const value = random.pick(['', 'x7', 'x8446744073709551615', 'END\r\nget a\r\n']);
  const noreply = random.pick(['', '', ' noreply']);
  return random.pick([
    `${random.pick(['set', 'add', 'replace', 'append', 'prepend'])} ${key()} ${random.below(99)} ${random.pick([0, 500, -1])} ${value.length}${noreply}\r\n${value}\r\n`,
    `get ${key()}  ${key()}\r\n`,
    `get ${random.times(40, key).join(' ')}\r\n`,
    `incr ${random.pick(['a', 'n'])} 1\r\n`,
    `gat 100 ${key()}\n`,
    `delete ${key()}${noreply}\r\n`,
    `touch ${key()} 100${noreply}\r\n`,
    `${random.pick(['incr', 'decr'])} n ${random.below(20)}${noreply}\r\n`,
    `${random.pick(MALFORMED)}${noreply}\r\n`,
    `set a 0 0 1 ignored\r\nx\r\n`,
  ]);
}

test('a random pipeline gets the replies that memcached itself gives', async () => {
  const [{ say }, real] = [await setUp(), await ownMemcached()];
  for (let seed = 0; seed < 10; seed++) {
    const random = seeded(seed);
    const pipeline = `set n 0 0 2\r\n50\r\n${random.times(300, () => randomRequest(random)).join('')}`;
    expect(await say(pipeline), `seed ${seed}`).toBe(await real.raw(pipeline));
  }
});

test('numbers may be spelled as memcached allows, and noreply silences a command that we lack', async () => {
  const [{ say }, real] = [await setUp(), await ownMemcached()];
  const pipeline = `set n +1 -0 +1\r\n5\r\nincr n +1\r\nincr n ${'0'.repeat(30)}1\r\ntouch n -0\r\ngat +9 n\r\ncache_memlimit 64 noreply\r\nslabs automove 1 noreply\r\nget n\r\n`;
  expect(await say(pipeline)).toBe(await real.raw(pipeline));
});

test('requests parse alike wherever the stream is cut, and noise never throws', () => {
  const parse = (chunks) => {
    const parser = new RequestParser(15);
    const requests = [];
    for (const chunk of chunks) {
      parser.push(chunk);
      for (let request = parser.next(); request && !requests.at(-1)?.fatal; request = parser.next())
        requests.push(request);
    }
    return requests;
  };
  for (let seed = 0; seed < 30; seed++) {
    const random = seeded(seed);
    const stream = Buffer.from(
      random.times(4, () => randomRequest(random).replace(/k{250}/g, 'k')).join('set k x 0 2\r\n\r\n\r\n'),
    );
    const whole = parse([Buffer.from(stream)]);
    expect(whole).toHaveLength(7);
    for (const chunks of everySplit(stream)) expect(parse(chunks), `seed ${seed}`).toEqual(whole);
    for (let hits = 0; hits < 50; hits++) {
      stream[random.below(stream.length)] = random.below(256);
      expect(() => parse([Buffer.from(stream)])).not.toThrow();
    }
  }
});

test('stats count as memcached counts, and sum what only the servers know', async () => {
  const [{ say, memcacheds }, real] = [await setUp({ flushAll: true }), await ownMemcached()];
  const random = seeded(1);
  const pipeline = `flush_all\r\nset n 0 0 2\r\n50\r\ncas n 0 0 1 0\r\nx\r\ncas none 0 0 1 1\r\nx\r\n${random.times(300, () => randomRequest(random)).join('')}`;
  const statsAfter = async (send) => {
    await send(pipeline);
    return Object.fromEntries(
      [...(await send('stats\r\n')).matchAll(/STAT (\S+) (\S+)/g)].map((match) => match.slice(1)),
    );
  };
  const [ours, theirs] = [await statsAfter(say), await statsAfter(real.raw)];
  const counters = Object.keys(theirs).filter((name) =>
    /^(cmd_(?!meta)|cas_|(get|delete|incr|decr|touch)_(hits|misses))/.test(name),
  );
  expect(ours).toMatchObject(Object.fromEntries(counters.map((name) => [name, theirs[name]])));
  expect(Number(ours.limit_maxbytes)).toBe(3 * theirs.limit_maxbytes);
  expect(Number(ours.bytes_read)).toBeGreaterThan(pipeline.length);
  await memcacheds[0].stop();
  expect(await say('stats\r\n')).toMatch(/^(?!.*curr_items).*cmd_get.*END\r\n$/s);
});

test('the other protocols are turned away, and their data is never run', async () => {
  const { say, port, client } = await setUp();
  await client.set('other', 'kept');
  expect(await say('ms k 12\r\ndelete other\r\n')).toMatch(/^CLIENT_ERROR .* classic text protocol\r\n$/);
  await expect(clientOf({ servers: `127.0.0.1:${port}`, protocol: 'binary' }).get('k')).rejects.toMatchObject(
    { code: 8 },
  );
  expect(await client.get('other')).toBe('kept');
});

test('fetch through the gateway loads at once, and says that it cannot cache', async () => {
  const client = clientOf({ servers: `127.0.0.1:${(await setUp()).port}`, protocol: 'text' });
  const lost = once(client, 'lost');
  expect(await client.fetch('k', () => 'v', { waitMs: Number.POSITIVE_INFINITY })).toBe('v');
  expect(await lost).toMatchObject([{ code: 28 }]);
});

test('an expiry past 2038 is none, and a flush in the past is now', async () => {
  const { say } = await setUp({ flushAll: true });
  expect(await say('set k 0 2147483648 1\r\nv\r\nget k\r\nflush_all -1\r\nget k\r\n')).toBe(
    'STORED\r\nVALUE k 0 1\r\nv\r\nEND\r\nOK\r\nEND\r\n',
  );
});

test('lookups answer in order, with the string flag, and refuse stores', async () => {
  const { say } = await setUp();
  expect(
    await say(
      'get slow:007\r\nget did:100 did:999\r\nset did:100 1 0 3\r\nold\r\nincr did:100 1\r\ntouch did:100 0\r\nget did:100\r\n',
    ),
  ).toBe(
    'VALUE slow:007 1 3\r\n007\r\nEND\r\nVALUE did:100 1 5\r\nalice\r\nEND\r\nNOT_STORED\r\nCLIENT_ERROR a lookup owns this key\r\nCLIENT_ERROR a lookup owns this key\r\nVALUE did:100 1 5\r\nalice\r\nEND\r\n',
  );
});

test('a failure is SERVER_ERROR, not a miss, and the connection goes on', async () => {
  const { say, memcacheds, client, sql } = await setUp();
  const keyOn = ({ address }) => [...'abcdefghijkl'].find((key) => client.serverFor(key) === address);
  await memcacheds[0].stop();
  await sql('drop table routes');
  const reply = await say(`get ${keyOn(memcacheds[0])}\r\nget did:100\r\nget ${keyOn(memcacheds[1])}\r\n`);
  expect(reply).toMatch(/^SERVER_ERROR memcached [^\n]*\r\nSERVER_ERROR lookup [^\n]*\r\nEND\r\n$/);
});

test('a get of one key hides leases, and a gets has a token that works', async () => {
  const memcached = await ownMemcached();
  const client = clientOf({ servers: memcached.address });
  const port = portOf(closing(await startGateway({ address: '0', services: { client } })));
  await memcached.raw(`mg theirs N30\r\nset ours ${LEASE_FLAGS} 0 0\r\n\r\nset k 5 0 1\r\nv\r\n`);
  const asked = 'get k\r\ngets k\r\nget k \r\n';
  expect(await exchange({ port }, `get theirs\r\nget ours\r\n${asked}`)).toBe(
    `END\r\nEND\r\n${await memcached.raw(asked)}`,
  );
  // Each of these fails before anything is sent, and must not start the next from inside itself.
  await client.close();
  const failure = 'SERVER_ERROR the client is closed\r\n';
  expect(await exchange({ port }, 'get k\r\n'.repeat(5000))).toBe(failure.repeat(5000));
});

test('the gets of several peers in one turn share a write to memcached', async () => {
  const client = clientOf({ servers: (await ownMemcached()).address });
  const port = portOf(closing(await startGateway({ address: '0', services: { client } })));
  const peers = [1, 2, 3].map(() => connect(port, '127.0.0.1'));
  const ask = () => Promise.all(peers.map((peer) => peer.write('get k\r\n') && once(peer, 'data')));
  await ask();
  const write = vi.spyOn(Socket.prototype, 'write');
  onTestFinished(() => write.mockRestore());
  await ask();
  expect(write.mock.calls.map(([bytes]) => bytes)).toContainEqual(
    expect.stringMatching(/^(mg k v f O.\r\n){3}$/),
  );
  for (const peer of peers) peer.destroy();
});

test('flush_all is off unless enabled', async () => {
  const commands = 'set k 0 0 1\r\nv\r\nflush_all\r\nget k\r\n';
  expect(await (await setUp()).say(commands)).toBe(
    'STORED\r\nCLIENT_ERROR flush_all not allowed\r\nVALUE k 0 1\r\nv\r\nEND\r\n',
  );
  expect(await (await setUp({ flushAll: true })).say(commands)).toBe('STORED\r\nOK\r\nEND\r\n');
});

test('data is never read as commands, however wrong its size', async () => {
  const { say, client } = await setUp({ maxValueBytes: 8 });
  await client.set('safe', 'v');
  expect(await say('set k 0 0 1\r\nv\r\nset k 0 0 13\r\ndelete safe\r\n\r\nget k\r\n')).toBe(
    'STORED\r\nSERVER_ERROR object too large for cache\r\nEND\r\n',
  );
  const BAD = 'CLIENT_ERROR bad command line format\r\n';
  const thenGet = (line) => say(`${line}\r\ndelete safe\r\nget k\r\n`);
  for (const line of [
    'set two words 0 0 11',
    'add k 1 0 0 11',
    `set ${LONG} 0 0 11`,
    'set k x 0 11',
    'set k 0 x 11',
    'cas k 0 0 11 x',
  ])
    expect(await thenGet(line), line).toBe(`${BAD}END\r\n`);
  expect(await say('touch safe -1 60\r\nincr safe 7 1\r\n')).toBe('ERROR\r\nERROR\r\n');
  expect(await thenGet('set k -1 0 11 noreply')).toBe('END\r\n');
  expect(await thenGet('cas a b c 0 0 11 1')).toBe('ERROR\r\nEND\r\n');
  for (const line of ['set k 0 0 -1', 'set k 0 0 x', 'set k 0 0 2147483648', 'set k x 0 3'])
    expect(await thenGet(line), line).toBe(BAD);
  expect([await thenGet('set k 0 11'), await thenGet('set k 0 0 9 noreply')]).toEqual(['ERROR\r\n', '']);
  expect(await say('set k 0 0 1\r\nv\ndelete safe\r\n')).toBe('CLIENT_ERROR bad data chunk\r\n');
  expect(await say(`get ${'k'.repeat(262_144)}`).catch(() => 'CLIENT_ERROR line too long\r\n')).toBe(
    'CLIENT_ERROR line too long\r\n',
  );
  expect(await client.get('safe')).toBe('v');
});

test('a peer that half-closes gets its replies, and so does one in flight at shutdown', async () => {
  const { port, listener, client } = await setUp();
  const reply = async (socket) => Buffer.concat(await socket.toArray()).toString();
  expect(await reply(connect(port, '127.0.0.1').end('get slow:a\r\n'.repeat(100)))).toBe(
    'VALUE slow:a 1 1\r\na\r\nEND\r\n'.repeat(100),
  );
  const socket = connect(port, '127.0.0.1');
  const misses = () => client.cluster.locate('slow:b').server.counters.misses;
  const before = misses();
  socket.write('get slow:b\r\n');
  await until(() => misses() > before);
  await listener.close(60_000);
  expect(await reply(socket)).toBe('VALUE slow:b 1 1\r\nb\r\nEND\r\n');
});

test('a peer that stalls mid-request or never reads is cut off, with little done for it; an idle one stays', async () => {
  let requests = 0;
  const { port, client } = await setUp({ onRequest: () => requests++ });
  await client.set('big', 'x'.repeat(500_000));
  const [idle, stalled, deaf] = [1, 2, 3].map(() => connect(port, '127.0.0.1').on('error', () => {}));
  stalled.resume().write('set k 0 0 5\r\nab');
  deaf.write(`get${' big'.repeat(10)}\r\n`.repeat(20_000));
  await once(stalled, 'close');
  await until(() => deaf.destroyed || !deaf.write('\n'), 'the deaf peer to be cut off', 30_000);
  expect(requests).toBeLessThan(30);
  idle.end('get none\r\n');
  expect(String((await once(idle, 'data'))[0])).toBe('END\r\n');
});
