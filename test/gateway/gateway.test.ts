import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, test } from 'vitest';
import { startGateway } from '../../adapters/gateway/index.js';
import { RequestParser } from '../../adapters/gateway/requests.js';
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
    random.pick(['get\r\n', 'nonsense\r\n', 'incr n x\r\n']),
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
    const stream = Buffer.from(random.times(4, () => randomRequest(random).replace(/k{250}/g, 'k')).join(''));
    const whole = parse([Buffer.from(stream)]);
    expect(whole).toHaveLength(4);
    for (const chunks of everySplit(stream)) expect(parse(chunks), `seed ${seed}`).toEqual(whole);
    for (let hits = 0; hits < 50; hits++) {
      stream[random.below(stream.length)] = random.below(256);
      expect(() => parse([Buffer.from(stream)])).not.toThrow();
    }
  }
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
  expect(await say('set two words 0 0 11\r\ndelete safe\r\n')).toBe('ERROR\r\n');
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
