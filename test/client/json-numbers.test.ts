import { expect, test } from 'vitest';
import { decodeValue } from '../../src/client/codecs/index.js';
import { parseJson } from '../../src/common/json.js';
import { seeded } from '../rig/random.js';

test.each([
  '9007199254740993',
  '-9223372036854775808',
  '0.10000000000000001',
  '123456789.123456789',
  '1e400',
  '-1E+400',
  '1e-400',
  '3e-324',
  `0.${'0'.repeat(400)}1`,
  '9'.repeat(400),
])('a number that would lose digits is a string (%#)', (number) => {
  expect(parseJson(number)).toBe(number);
  expect(parseJson(`{"\\\\":[1,{"\\"":${number}}],"${number}":" ${number}"}`)).toEqual({
    '\\': [1, { '"': number }],
    [number]: ` ${number}`,
  });
  const value = Buffer.from(`[${number}]`);
  expect(decodeValue('json', { value, flags: 2 })).toEqual([number]);
  expect(decodeValue('php', { value, flags: 6 })).toEqual([number]);
});

test.each(['9007199254740992', '1.500000000000000000000', '-0.0000000000000000', '0e999', '1e308', '5e-324'])(
  '%s stays a number',
  (number) => expect(parseJson(number)).toBe(Number(number)),
);

test('every double that JSON.stringify writes comes back', () => {
  const random = seeded(1);
  const doubles = Array.from({ length: 20_000 }, () =>
    Buffer.from(random.times(8, () => random.below(256))).readDoubleLE(),
  ).filter(Number.isFinite);
  expect(parseJson(JSON.stringify(doubles))).toEqual(doubles);
});

test.each(['{9007199254740993:1}', '09007199254740993', '9007199254740993.'])(
  '%s is still not JSON',
  (text) => expect(() => parseJson(text)).toThrow(SyntaxError),
);

test('a string of megabytes is passed over', () => {
  const long = '"1'.repeat(2_000_000);
  expect(parseJson(`[${JSON.stringify(long)},1e999]`)).toEqual([long, '1e999']);
});
