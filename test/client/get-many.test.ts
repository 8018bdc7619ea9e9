// `getMany` shares lines on the wire, and must still behave as a `get` of each key.
import { tracingChannel } from 'node:diagnostics_channel';
import { Socket } from 'node:net';
import { beforeAll, expect, onTestFinished, test, vi } from 'vitest';
import { ABSENT_FLAGS, LEASE_FLAGS } from '../../src/client/protocol/markers.js';
import { startMemcached } from '../rig/memcached.js';
import { fakeServer } from '../rig/proxy.js';
import { clientOf, closing } from '../support/fixtures.js';

let memcached;
beforeAll(async () => {
  memcached = await startMemcached();
});
const clientWith = (options = {}) => clientOf({ servers: memcached.address, ...options });
const codesOf = ({ failures }) => [...failures].map(([key, error]) => [key, error.codeName]);

test('keys share lines of under 16 kB', async () => {
  const client = clientWith();
  const values = new Map(Array.from({ length: 200 }, (_, at) => [String(at).padEnd(200, 'k'), `é${at}`]));
  await client.setMany(values);
  const write = vi.spyOn(Socket.prototype, 'write');
  onTestFinished(() => write.mockRestore());
  expect([...(await client.getMany(values.keys()))]).toEqual([...values]);
  const sent = write.mock.calls.map(([bytes]) => bytes).join('');
  expect(sent.match(/get [^\r]+/g)?.map((line) => line.length < 16_000)).toEqual([true, true, true]);
});

test('leases and markers are misses, an empty value is a hit, and each key counts once', async () => {
  await memcached.raw(
    `mg theirs N30\r\nset ours ${LEASE_FLAGS} 0 0\r\n\r\nset absent ${ABSENT_FLAGS} 0 0\r\n\r\n`,
  );
  const client = clientWith();
  const bytes = Buffer.from([0xff, 0xfe]);
  await Promise.all([client.set('empty', ''), client.set('a', '📞'), client.set(bytes, 'b')]);
  const hits = await client.getMany(['theirs', 'a', 'empty', 'ours', bytes, 'absent', 'a', 'none']);
  expect([...hits]).toEqual([
    ['a', '📞'],
    ['empty', ''],
    [bytes, 'b'],
  ]);
  expect(client.metrics()).toMatchObject([{ hits: 4, misses: 4, errors: 0, pending: 0 }]);
});

test('each key counts against maxPending, and a bad key fails alone', async () => {
  const client = clientWith({ maxPending: 5 });
  const first = client.getMany(['n1', 'n2', 'n3']);
  expect(client.metrics()).toMatchObject([{ pending: 3 }]);
  expect(codesOf(await client.getMany(['', 'n4', 'n5', 'n6']).catch((error) => error))).toEqual([
    ['', 'BAD_KEY_PROVIDED'],
    ['n6', 'MEMORY_ALLOCATION_FAILURE'],
  ]);
  await first;
  expect(client.metrics()).toMatchObject([{ commands: 5, misses: 5, errors: 1, pending: 0 }]);
});

test('a subscriber is told of each key', async () => {
  const seen = [];
  const subscriber = { asyncEnd: ({ operation, key }) => seen.push(`${operation} ${key}`) };
  const channel = tracingChannel('mcdbridge:command');
  channel.subscribe(subscriber);
  onTestFinished(() => channel.unsubscribe(subscriber));
  await clientWith().getMany(['t1', 't2']);
  expect(seen).toEqual(['get t1', 'get t2']);
});

async function failureWith(serve) {
  const server = closing(await fakeServer((socket) => socket.on('data', (data) => serve(socket, `${data}`))));
  const client = clientOf({ servers: server.address });
  const error = await client.getMany(['a', 'b', 'c']).catch((failure) => failure);
  return { results: [...error.results.keys()], failures: codesOf(error), ...client.metrics()[0] };
}

test('a refused line costs only the keys that are refused', async () => {
  const replies = {
    'get a': 'SERVER_ERROR down\r\nMN',
    'mg a': 'VA 1\r\nA',
    'mg b': 'SERVER_ERROR down',
    'mg c': 'EN',
  };
  const serve = (socket, data) => {
    for (const command of data.match(/^\w+ \w/gm)) socket.write(`${replies[command]}\r\n`);
  };
  expect(await failureWith(serve)).toMatchObject({ results: ['a'], failures: [['b', 'SERVER_ERROR']] });
});

test('the values that came before a connection broke are kept', async () => {
  expect(await failureWith((socket) => socket.end('VALUE b 0 1\r\nB\r\nVALUE c 0 9\r\nC'))).toMatchObject({
    results: ['b'],
    failures: [['c', 'CONNECTION_FAILURE']],
  });
});
