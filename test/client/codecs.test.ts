import { deflateSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { expandFastLz } from '../../src/client/codecs/fastlz.js';
import { codecs, decodeValue } from '../../src/client/codecs/index.js';
import { MemcachedError } from '../../src/index.js';
import { seeded } from '../rig/random.js';
import { clientOf, ownMemcached } from '../support/fixtures.js';

test.each([
  ['json', { a: [1, null] }, '{"a":[1,null]}', 2],
  ['json', null, 'null', 2],
  ['text', 'é', 'é', 0],
  ['kamailio', '0170555', '0170555', 1],
  ['kamailio', 42, '42', 0],
  ['php', 2n ** 62n, '4611686018427387904', 1],
  ['php', 1.5, '1.5', 2],
  ['php', false, '', 3],
  ['pylibmc', 'é', 'é', 16],
  ['pylibmc', true, '1', 2],
  ['pylibmc', 1, '1', 4],
])('%s stores %s', async (codec, given, value, flags) => {
  const memcached = await ownMemcached();
  const client = clientOf({ servers: memcached.address, codec });
  await client.setValue('k', given);
  expect(await memcached.peek('k')).toEqual({ value, flags });
  expect([await client.getValue('k'), await client.getValue('none')]).toEqual([given, undefined]);
});

test.each(['text', 'json', 'php', 'pylibmc'])('%s compresses when that pays', async (codec) => {
  const client = clientOf({ servers: (await ownMemcached()).address, compressAbove: 10 });
  const large = 'call '.repeat(1_000_000);
  await Promise.all([
    client.setValue('large', large, { codec }),
    client.setValue('small', 'abcdefghijk', { codec }),
  ]);
  expect(await client.getValue('large', { codec })).toBe(large);
  expect(await client.get('small')).toContain('abcdefghijk');
});

test("a user's own codec, and errors in the family", async () => {
  const codec = {
    encode: (date) => ({ value: Buffer.from(date.toISOString()), flags: 99 }),
    decode: ({ value }) => new Date(String(value)),
  };
  const client = clientOf({ servers: (await ownMemcached()).address, codec });
  await client.setValue('k', new Date(5));
  expect(await client.getValue('k')).toEqual(new Date(5));
  await expect(client.setValue('k', 5)).rejects.toMatchObject({ code: 38 });
  await expect(client.getValue('k', { codec: 'json' })).rejects.toMatchObject({ code: 43 });
  expect(() => decodeValue('text', { value: deflateSync(Buffer.alloc(140_000_000)), flags: 8 })).toThrow(
    MemcachedError,
  );
});

test('FastLZ expands random runs and matches', () => {
  for (let seed = 0; seed < 300; seed++) {
    const random = seeded(seed);
    const [packed, plain] = [[0, 7], [7]];
    for (let step = 0; step < 20; step++) {
      const literals = random.times(1 + random.below(32), () => random.below(256));
      const [length, distance] = [3 + random.below(200), 1 + random.below(plain.length + literals.length)];
      plain.push(...literals);
      for (let copied = 0; copied < length; copied++) plain.push(plain.at(-distance));
      const head = (Math.min(length - 2, 7) << 5) | ((distance - 1) >> 8);
      packed.push(
        literals.length - 1,
        ...literals,
        head,
        ...(length >= 9 ? [length - 9] : []),
        (distance - 1) & 255,
      );
    }
    expect(expandFastLz(Buffer.from(packed), plain.length).equals(Buffer.from(plain)), `seed ${seed}`).toBe(
      true,
    );
    expect(() =>
      expandFastLz(Buffer.from(packed.slice(0, random.below(packed.length))), plain.length),
    ).toThrow();
  }
});

test('any bytes under any flags decode, or fail with a MemcachedError', () => {
  for (let seed = 0; seed < 3000; seed++) {
    const random = seeded(seed);
    const value = Buffer.concat([Buffer.from(random.pick([[], [40, 0, 0, 0]])), random.bytes(30)]);
    try {
      decodeValue(random.pick(Object.keys(codecs)), { value, flags: random.below(128) });
    } catch (error) {
      expect(error, `seed ${seed}`).toBeInstanceOf(MemcachedError);
    }
  }
});
