import { once } from 'node:events';
import { describe, expect, test, vi } from 'vitest';
import { Process, until } from '../rig/process.js';
import { clientOf, ownMemcached, stopping } from '../support/fixtures.js';

/** A loader that the test finishes when it chooses. */
function manualLoader() {
  const load = vi.fn(() => new Promise((finish, fail) => Object.assign(load, { finish, fail })));
  return Object.assign(load, { started: () => until(() => load.mock.calls.length) });
}

describe.each(['meta', 'text', 'binary'])('%s', (protocol) => {
  async function setUp(options?) {
    const memcached = await ownMemcached(options);
    const [client, other] = [1, 2].map(() => clientOf({ servers: memcached.address, protocol }));
    return { memcached, client, other };
  }

  test.each(['v', ''])('%j is loaded once and cached', async (value) => {
    const { client, memcached } = await setUp();
    expect(await client.fetch('k', () => value, { ttl: 60, flags: 1 })).toBe(value);
    expect(await client.fetch('k', () => 'again')).toBe(value);
    expect(await memcached.peek('k')).toEqual({ value, flags: 1 });
    expect(await memcached.ttl('k')).toBeCloseTo(60, -1);
  });

  test.each([
    ['a delete', (other) => other.delete('k'), undefined],
    ['a flush', (other) => other.flushAll(), undefined],
    ['a set', (other) => other.set('k', 'new'), 'new'],
    [
      'a delete and a fresh fetch',
      (other) => other.delete('k').then(() => other.fetch('k', () => 'new')),
      'new',
    ],
  ])('%s during the load voids the store', async (_, interfere, expected) => {
    const { client, other } = await setUp();
    const load = manualLoader();
    const fetched = client.fetch('k', load);
    await load.started();
    await interfere(other);
    load.finish('old');
    expect(await fetched).toBe('old');
    expect(await other.get('k')).toBe(expected);
  });

  test('a lease does not outlive its server, whose tokens start over', async () => {
    const { client, memcached } = await setUp();
    const [stale, fresh] = [manualLoader(), manualLoader()];
    const first = client.fetch('k', stale);
    await stale.started();
    await memcached.stop();
    await memcached.start();
    const second = client.fetch('k', fresh);
    await fresh.started();
    stale.finish('old');
    await first;
    fresh.finish('new');
    await second;
    expect(await client.get('k')).toBe('new');
  });

  test('concurrent misses cause one load, and no read shows the lease', async () => {
    const { client, other, memcached } = await setUp();
    const load = manualLoader();
    const all = Promise.all(
      Array.from({ length: 100 }, (_, at) => (at % 2 ? client : other).fetch('k', load)),
    );
    await load.started();
    expect(await memcached.peek('k')).toMatchObject({ value: '' });
    const reads = [other.get('k'), other.getBuffer('k'), other.getItem('k'), other.incr('k')];
    expect(await Promise.all(reads)).toEqual([undefined, undefined, undefined, undefined]);
    expect((await other.getMany(['k'])).size).toBe(0);
    load.finish('v');
    expect(new Set(await all)).toEqual(new Set(['v']));
    expect(load).toHaveBeenCalledOnce();
  });

  test('a loader that fails or hangs hands over at once', async () => {
    const { client, other } = await setUp();
    await expect(client.fetch('k', () => Promise.reject(new Error('no database')))).rejects.toThrow(
      'no database',
    );
    await expect(client.fetch('k', manualLoader(), { loadTimeoutMs: 20 })).rejects.toMatchObject({
      code: 31,
    });
    await expect(client.fetch('k', () => 5)).rejects.toMatchObject({ code: 38 });
    expect(await other.cluster.route('k').connection.send({ verb: 'read', key: 'k' })).toBeUndefined();
  });

  test('past its ttl a value is served while one caller reloads it, but never once it is deleted', async () => {
    const { client, other } = await setUp();
    const options = { ttl: 2, staleTtl: 600 };
    await client.fetch('k', () => 'first', options);
    const reload = manualLoader();
    await until(
      async () => (await client.fetch('k', reload, options)) === 'first' && reload.mock.calls.length,
    );
    expect(await other.fetch('k', reload, options)).toBe('first');
    reload.finish('second');
    await until(async () => (await other.get('k')) === 'second');
    expect(reload).toHaveBeenCalledOnce();

    const overtaken = manualLoader();
    await until(
      async () => (await client.fetch('k', overtaken, options)) === 'second' && overtaken.mock.calls.length,
    );
    await other.delete('k');
    expect(await other.fetch('k', () => 'third', options)).toBe('third');
    const replies = client.metrics()[0].commands;
    overtaken.finish('old');
    await until(() => client.metrics()[0].commands >= replies + 2);
    expect(await other.get('k')).toBe('third');
  });

  test('behind loads that store nothing, waiters do not queue up', async () => {
    const { client } = await setUp();
    const finishers = [];
    const load = () => new Promise((finish) => finishers.push(finish));
    const all = Promise.all(
      Array.from({ length: 20 }, () =>
        client.fetch('k', load, {
          waitMs: Number.POSITIVE_INFINITY,
          loadTimeoutMs: Number.POSITIVE_INFINITY,
        }),
      ),
    );
    for (const turn of [1, 2]) {
      await until(() => finishers.length === turn);
      const polls = client.metrics()[0].misses;
      await until(() => client.metrics()[0].misses > polls + 60);
      finishers[turn - 1](undefined);
    }
    await until(() => finishers.length === 20);
    for (const finish of finishers) finish(undefined);
    expect(new Set(await all)).toEqual(new Set([undefined]));
  });

  test('"nothing" is cached only on request, and is no value', async () => {
    const { client } = await setUp();
    const load = vi.fn(() => undefined);
    for (const options of [{}, { absentTtl: 60 }, {}])
      expect(await client.fetch('k', load, options)).toBeUndefined();
    expect(load).toHaveBeenCalledTimes(2);
    expect(await client.get('k')).toBeUndefined();
    expect(await client.add('k', 'v')).toBe(true);
  });

  test.each([
    [['-C'], 'v'],
    [[], 'x'.repeat(2_000_000)],
  ])('what memcached %j cannot store safely is still returned', async (args, value) => {
    const { client, memcached } = await setUp({ args });
    const lost = once(client, 'lost');
    expect(await client.fetch('k', () => value)).toBe(value);
    expect(await memcached.peek('k')).toBeUndefined();
    expect(await lost).toMatchObject([{ code: args.length > 0 ? 28 : 37 }]);
  });

  test('a read with touch does not prolong a cached "nothing"', async () => {
    const { client } = await setUp();
    await client.fetch('k', () => undefined, { absentTtl: 60 });
    expect([await client.get('k', { touch: 3600 }), await client.fetch('k', () => 'v')]).toEqual([
      undefined,
      'v',
    ]);
  });

  test('a read with touch neither prolongs a lease nor voids it', async () => {
    const { client, other, memcached } = await setUp();
    const load = manualLoader();
    const fetched = client.fetch('k', load);
    await load.started();
    expect(await other.get('k', { touch: 3600 })).toBeUndefined();
    expect(await memcached.ttl('k')).toBeLessThan(4);
    load.finish('v');
    expect([await fetched, await other.get('k')]).toEqual(['v', 'v']);
  });

  test('close() waits for a reload', async () => {
    const { client, other } = await setUp();
    await client.set('k', 'first');
    const reload = manualLoader();
    await client.fetch('k', reload, { ttl: 60, staleTtl: 60 });
    await reload.started();
    const closed = client.close();
    reload.finish('second');
    await closed;
    expect(await other.get('k')).toBe('second');
  });
});

test('a slow loader keeps its lease, and a dead one loses it', async () => {
  const memcached = await ownMemcached();
  const script = `
    import { createClient } from 'mcdbridge';
    await createClient({ servers: '${memcached.address}' }).fetch('k', () => new Promise(() => console.log('loading')));`;
  const holder = stopping(new Process(process.execPath, ['--input-type=module', '-e', script]));
  await holder.ready(() => holder.output.includes('loading'));
  const client = clientOf({ servers: memcached.address });
  const load = vi.fn(() => 'v');
  const waiting = Promise.all([1, 2, 3].map(() => client.fetch('k', load, { waitMs: 120_000 })));
  await until(async () => (await client.stats())[memcached.address].touch_hits >= 4, 'four renewals');
  expect(load).not.toHaveBeenCalled();
  await holder.stop();
  expect(await waiting).toEqual(['v', 'v', 'v']);
  expect(load).toHaveBeenCalledOnce();
});

test("another client's lease is no value, and holds a fetch up for waitMs at most", async () => {
  const memcached = await ownMemcached();
  const client = clientOf({ servers: memcached.address });
  expect(await memcached.raw('mg k v N3600\r\n')).toContain('W');
  expect(await client.get('k')).toBeUndefined();
  expect(await client.fetch('k', () => 'v', { waitMs: 20 })).toBe('v');
  expect(await client.get('k')).toBe('v');
});
