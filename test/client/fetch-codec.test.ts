import { expect, test, vi } from 'vitest';
import { freePort } from '../rig/process.js';
import { clientOf, ownMemcached } from '../support/fixtures.js';

async function setUp(options = {}) {
  const memcached = await ownMemcached();
  return { memcached, client: clientOf({ servers: memcached.address, ...options }) };
}
const json = { codec: 'json' } as const;

test('a miss and a hit give the same value, which getValue reads too', async () => {
  const { client } = await setUp({ compressAbove: 100 });
  for (const value of [{ at: new Date(0) }, null, 0, '', ['long'.repeat(100)]]) {
    const [load, expected] = [vi.fn(() => value), JSON.parse(JSON.stringify(value))];
    await client.delete('k');
    const reads = [
      await client.fetch('k', load, json),
      await client.fetch('k', load, json),
      await client.getValue('k'),
    ];
    expect(reads).toEqual([expected, expected, expected]);
    expect(load).toHaveBeenCalledOnce();
  }
  expect((await client.getItem('k')).flags).toBe(2 | 8);
});

test("without a codec it stores text, whatever the client's codec", async () => {
  const { client, memcached } = await setUp({ codec: 'pylibmc', compressAbove: 1 });
  const value = 'a'.repeat(100);
  await client.fetch('k', () => value);
  expect(await memcached.peek('k')).toEqual({ value, flags: 0 });
  await expect(client.fetch('other', () => 5)).rejects.toMatchObject({ code: 38 });
});

test('undefined is an absence, and a delete during the load voids the store', async () => {
  const { client } = await setUp();
  await client.fetch('none', () => undefined, { ...json, absentTtl: 60 });
  expect(await client.fetch('none', () => 1, json)).toBeUndefined();
  expect(await client.fetch('k', () => client.delete('k').then(() => 1), json)).toBe(1);
  expect(await client.getValue('k')).toBeUndefined();
});

test('what the codec cannot write or read rejects, and leaves no lease', async () => {
  const { client, memcached } = await setUp();
  await expect(client.fetch('k', () => 1n, json)).rejects.toMatchObject({ code: 38 });
  await expect(client.fetch('k', () => 1, { ...json, flags: 1 })).rejects.toMatchObject({ code: 38 });
  expect(await memcached.peek('k')).toBeUndefined();
  await client.set('k', '{', { flags: 2 });
  await expect(client.fetch('k', () => 1, json)).rejects.toMatchObject({ code: 43 });
});

test.each(['servers', 'discovery'])(
  'with errorsAsMisses and dead %s, the codec still applies',
  async (key) => {
    const client = clientOf({ [key]: `127.0.0.1:${await freePort()}`, errorsAsMisses: true });
    expect(await client.fetch('k', () => [new Date(0)], json)).toEqual([new Date(0).toJSON()]);
  },
);
