import { once } from 'node:events';
import { expect, test } from 'vitest';
import { createClient } from '../../src/index.js';
import { until } from '../rig/process.js';
import { fakeServer } from '../rig/proxy.js';
import { everySplit } from '../rig/random.js';
import { readText } from '../support/docs.js';
import { clientOf, closing, ownMemcached } from '../support/fixtures.js';
import { abbreviate, PLACEMENT_CASES, sampleKeys } from '../support/placement-cases.js';

const placesOf = (options, keys) => {
  const client = createClient(options);
  return keys.map((key) => client.serverFor(key));
};

test('keys land where libmemcached put them', () => {
  const ours = Object.entries(PLACEMENT_CASES).map(
    ([name, options]) => `${name}: ${abbreviate(placesOf(options, sampleKeys(100)))}\n`,
  );
  expect(ours.join('')).toBe(readText('test/fixtures/placement.txt'));
});

test('rendezvous follows weights, and a new server takes keys only for itself', () => {
  const keys = sampleKeys(6000);
  const before = placesOf({ servers: ['a', 'b/?2'], distribution: 'rendezvous' }, keys);
  const after = placesOf({ servers: ['a', 'c/?3', 'b/?2'], distribution: 'rendezvous' }, keys);
  expect(
    ['a', 'b', 'c'].map((host) => Math.round(after.filter((name) => name[0] === host).length / 1000)),
  ).toEqual([1, 2, 3]);
  expect(after.filter((name, at) => name !== before[at] && name !== 'c:11211')).toEqual([]);
});

test('a custom hash, and group keys', () => {
  const client = createClient({ servers: ['a', 'b', 'c'], hash: (key) => key.length });
  expect([client.serverFor('é'), client.serverFor('é', { group: 'x' })]).toEqual(['c:11211', 'b:11211']);
  expect(() => createClient({ hash: 'murmer' })).toThrow('did you mean "murmur"?');
});

test('servers are added, listed and removed at run time', async () => {
  const [first, second] = [await ownMemcached(), await ownMemcached()];
  const client = clientOf({ servers: first.address });
  const keys = sampleKeys(50);
  for (const _ of [1, 2]) client.addServer(`${second.address}/?2`);
  expect(await once(client, 'servers')).toEqual([[first.address, `${second.address}/?2`]]);
  const inFlight = client.setMany(keys.map((key) => [key, 'v']));
  const onSecond = keys.filter((key) => client.serverFor(key) === second.address);
  client.removeServer(first.address);
  expect((await inFlight).size).toBe(50);
  expect([...(await client.getMany(keys)).keys()]).toEqual(onSecond);
  expect(() => client.removeServer(second.address)).toThrow('at least one server');
});

// As documented by AWS and by Google. The length in AWS's example is not that of its text.
const ELASTICACHE =
  'CONFIG cluster 0 136\r\n12\nmyCluster.pc4ldq.0001.use1.cache.amazonaws.com|10.82.235.120|11211 myCluster.pc4ldq.0002.use1.cache.amazonaws.com|10.80.249.27|11211\n\r\nEND\r\n';
const ELASTICACHE_NODES = [1, 2].map((node) => `myCluster.pc4ldq.000${node}.use1.cache.amazonaws.com:11211`);
const nodeList = (version, ...ports) =>
  `CONFIG cluster 0 64\r\n${version}\n${ports.map((port) => `127.0.0.1|127.0.0.1|${port}`).join(' ')}\n\r\nEND\r\n`;

async function endpoint(reply) {
  const server = await fakeServer((socket) =>
    socket.once('data', async (command) => {
      for (const chunk of [reply(String(command))].flat())
        await new Promise((resolve) => socket.write(chunk, () => setImmediate(resolve)));
    }),
  );
  return closing(server).address;
}

test.each([
  ['ElastiCache', () => ELASTICACHE, ELASTICACHE_NODES],
  [
    'an old ElastiCache',
    (command) =>
      command.startsWith('config')
        ? 'ERROR\r\n'
        : ELASTICACHE.replace('CONFIG cluster', 'VALUE AmazonElastiCache:cluster'),
    ELASTICACHE_NODES,
  ],
  ['Memorystore', () => nodeList(1, 1, 2), ['127.0.0.1:1', '127.0.0.1:2']],
  [
    'nodes without names',
    () => 'CONFIG cluster 0 20\r\n1\n|192.0.2.1|11211\n\r\nEND\r\n',
    ['192.0.2.1:11211'],
  ],
])('discovery reads %s, however the reply is cut', async (_, reply, nodes) => {
  let split = 0;
  const discovery = await endpoint((command) =>
    [...everySplit(Buffer.from(reply(command)))].at(-(split % reply(command).length) - 1),
  );
  for (; split < 160; split++) {
    const client = clientOf({ discovery });
    await client.ready();
    expect(client.servers()).toEqual(nodes);
  }
});

test('commands wait for discovery, which follows changes and outlasts nonsense', async () => {
  const [first, second] = [await ownMemcached(), await ownMemcached()];
  let reply = 'CONFIG cluster 0 5\r\nx\n\r\nEND\r\n';
  let asked = 0;
  const client = clientOf({ discovery: await endpoint(() => ++asked && reply), discoveryIntervalMs: 10 });
  await expect(client.get('k')).rejects.toMatchObject({ code: 8 });
  reply = nodeList(5, first.port);
  expect(await Promise.all([client.set('k', 'v'), client.get('k')])).toEqual([true, 'v']);
  reply = nodeList(6, first.port, second.port);
  await until(() => client.servers().length === 2);
  reply = 'x\n'.repeat(100);
  const before = asked;
  await until(() => asked > before + 2);
  expect(client.servers()).toHaveLength(2);
  await expect(clientOf({ discovery: first.address }).ready()).rejects.toThrow('no discovery endpoint');
});

test('discovery passes over a node that lags, but follows a cluster that is made anew', async () => {
  const versions = [7, 6, 6, 7, 6, 6, 6, 6, 7];
  const discovery = await endpoint(() =>
    ((version) => nodeList(version, 100 + version))(versions.shift() ?? 1),
  );
  const client = clientOf({ discovery, discoveryIntervalMs: 5 });
  const lists = [];
  client.on('servers', (list) => lists.push(list.map((server) => server.slice(-3))));
  await client.ready();
  await until(() => lists.length > 1);
  expect(lists).toEqual([['107'], ['101']]);
});

test('with errorsAsMisses, fetch loads while discovery fails', async () => {
  const client = clientOf({ discovery: await endpoint(() => 'ERROR\r\n'), errorsAsMisses: true });
  expect(await client.fetch('k', () => 'loaded')).toBe('loaded');
});
