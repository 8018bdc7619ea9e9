import { tracingChannel } from 'node:diagnostics_channel';
import { once } from 'node:events';
import { expect, onTestFinished, test } from 'vitest';
import { until } from '../rig/process.js';
import { clientOf, ownMemcached } from '../support/fixtures.js';
import { sampleKeys } from '../support/placement-cases.js';

async function withOneDead(options) {
  const [dead, ...alive] = await Promise.all([1, 2, 3].map(() => ownMemcached()));
  const client = clientOf({ servers: [dead, ...alive].map(({ address }) => address), ...options });
  const keys = sampleKeys(1500);
  await client.setMany(keys.map((key) => [key, 'v']));
  await dead.stop();
  const isLost = (key) => client.serverFor(key) === dead.address;
  return { client, dead, keys, lost: keys.filter(isLost), kept: keys.filter((key) => !isLost(key)) };
}

test('a stream yields what it can, and then says what failed', async () => {
  const { client, keys, kept, lost } = await withOneDead({});
  const seen = [];
  const consume = async () => {
    for await (const [key] of client.stream(ReadableStream.from(keys))) seen.push(key);
  };
  const error = await consume().catch((failure) => failure);
  expect([seen, error.code, error.failures.size]).toEqual([kept, 19, lost.length]);
  await expect(client.deleteMany(keys)).rejects.toMatchObject({
    code: 19,
    results: new Map(kept.map((key) => [key, true])),
  });
});

test('errorsAsMisses covers reads from a failing server, and nothing else', async () => {
  const { client, keys, kept, lost, dead } = await withOneDead({ errorsAsMisses: true });
  const reported = once(client, 'lost');
  expect([
    await client.get(lost[0]),
    await client.getValue(lost[0]),
    await client.fetch(lost[0], () => 'loaded'),
  ]).toEqual([undefined, undefined, 'loaded']);
  expect([...(await client.getMany(keys)).keys()]).toEqual(kept);
  expect(await reported).toMatchObject([{ server: dead.address }]);
  await expect(client.delete(lost[0])).rejects.toMatchObject({ code: 3 });
  await expect(client.get('')).rejects.toMatchObject({ code: 33 });
});

test("failover moves a dead server's keys only, and only until it is back", async () => {
  const { client, dead, kept, lost } = await withOneDead({ failover: true });
  await until(() => client.set(lost[0], 'moved'));
  expect([await client.get(lost[0]), (await client.getMany(kept)).size]).toEqual(['moved', kept.length]);
  await Promise.all([once(client, 'up'), dead.start()]);
  expect(await client.get(lost[0])).toBeUndefined();
});

test('several connections keep the order of each key, and are counted', async () => {
  const client = clientOf({ servers: (await ownMemcached()).address, connections: 4 });
  const keys = sampleKeys(200);
  const replies = await Promise.all(
    keys.map((key) => Promise.all([client.get(key), client.set(key, key), client.get(key)])),
  );
  expect(replies).toEqual(keys.map((key) => [undefined, true, key]));
  await client.incr(keys[0]).catch(() => {});
  const [metrics] = client.metrics();
  expect(metrics).toMatchObject({
    up: true,
    pending: 0,
    connects: 4,
    commands: 602,
    hits: 201,
    misses: 200,
    errors: 1,
    timeouts: 0,
  });
  expect(metrics.latencyMs.p99).toBeGreaterThanOrEqual(metrics.latencyMs.p50);
  expect(metrics.latencyMs.mean).toBeGreaterThan(0);
});

test('tracing sees each command and how it ended', async () => {
  const { address } = await ownMemcached();
  const client = clientOf({ servers: address, namespace: 'é:' });
  const seen = [];
  const subscriber = { asyncEnd: (context) => seen.push(context) };
  const channel = tracingChannel('mcdbridge:command');
  channel.subscribe(subscriber);
  onTestFinished(() => channel.unsubscribe(subscriber));
  await client.set('k', 'v');
  await client.append('k', Buffer.alloc(2_000_000)).catch(() => {});
  expect(seen).toMatchObject([
    { server: address, operation: 'set', key: 'é:k', result: 'stored' },
    { operation: 'append', error: { code: 37 } },
  ]);
});
