// libhashkit's hashes, with its quirks: a key must land where the C library puts it.

import { crypto } from '../../common/builtins.js';
import type { ByteString } from '../../common/bytes.js';

/** From a key's bytes to an unsigned 32-bit number. */
export type Hash = (key: ByteString) => number;

/** Several hashes read keys through `char`, which is signed on x86. */
const signedByte = (key: ByteString, at: number) => (key.charCodeAt(at) << 24) >> 24;
// Little-endian. Past the end charCodeAt gives NaN, which these operators take for 0.
const uint16 = (key: ByteString, at: number) => key.charCodeAt(at) | (key.charCodeAt(at + 1) << 8);
const int32 = (key: ByteString, at: number) => uint16(key, at) | (uint16(key, at + 2) << 16);
const rotate = (word: number, bits: number) => (word << bits) | (word >>> (32 - bits));
const { imul } = Math;

export function md5(key: ByteString): Buffer {
  return crypto().createHash('md5').update(key, 'latin1').digest();
}

function oneAtATime(key: ByteString): number {
  let hash = 0;
  for (let at = 0; at < key.length; at++) {
    hash = imul(hash + signedByte(key, at), 1025);
    hash ^= hash >>> 6;
  }
  hash = imul(hash, 9);
  hash ^= hash >>> 11;
  return imul(hash, 32769) >>> 0;
}

/** Fifteen bits of CRC-32, as Cache::Memcached takes them. */
function crc(key: ByteString): number {
  let remainder = -1;
  for (let at = 0; at < key.length; at++) {
    remainder ^= key.charCodeAt(at);
    for (let bit = 0; bit < 8; bit++) remainder = (remainder >>> 1) ^ (-(remainder & 1) & 0xedb88320);
  }
  return (~remainder >>> 16) & 0x7fff;
}

/** Only the low word of a 64-bit FNV is used, and that depends only on the low words of its constants. */
function fnv(basis: number, prime: number, variant: '1' | '1a'): Hash {
  return (key) => {
    let hash = basis;
    for (let at = 0; at < key.length; at++) {
      hash =
        variant === '1' ? imul(hash, prime) ^ signedByte(key, at) : imul(hash ^ signedByte(key, at), prime);
    }
    return hash >>> 0;
  };
}

/** Paul Hsieh's SuperFastHash, started from 0 instead of the length. */
function hsieh(key: ByteString): number {
  const whole = key.length & ~3;
  let hash = 0;
  const xorLeft = (bits: number) => (hash ^= hash << bits);
  const addRight = (bits: number) => (hash = (hash + (hash >>> bits)) | 0);
  for (let at = 0; at < whole; at += 4) {
    hash += uint16(key, at);
    xorLeft(16);
    hash ^= uint16(key, at + 2) << 11;
    addRight(11);
  }
  const rest = key.length - whole;
  if (rest > 0) {
    hash += uint16(key, whole);
    xorLeft(rest === 3 ? 16 : rest === 2 ? 11 : 10);
    if (rest === 3) hash ^= signedByte(key, whole + 2) << 18;
    addRight(rest === 3 ? 11 : rest === 2 ? 17 : 1);
  }
  xorLeft(3);
  addRight(5);
  xorLeft(4);
  addRight(17);
  xorLeft(25);
  return addRight(6) >>> 0;
}

const murmurSeed = (key: ByteString) => imul(0xdeadbeef, key.length);

function murmur2(key: ByteString): number {
  const factor = 0x5bd1e995;
  const whole = key.length & ~3;
  let hash = murmurSeed(key) ^ key.length;
  for (let at = 0; at < whole; at += 4) {
    const word = imul(int32(key, at), factor);
    hash = imul(hash, factor) ^ imul(word ^ (word >>> 24), factor);
  }
  if (whole < key.length) hash = imul(hash ^ int32(key, whole), factor);
  hash = imul(hash ^ (hash >>> 13), factor);
  return (hash ^ (hash >>> 15)) >>> 0;
}

export function murmur3(key: ByteString, seed: number): number {
  let hash = seed;
  for (let at = 0; at < key.length; at += 4) {
    hash ^= imul(rotate(imul(int32(key, at), 0xcc9e2d51), 15), 0x1b873593);
    if (at + 4 <= key.length) hash = imul(rotate(hash, 13), 5) + 0xe6546b64;
  }
  hash ^= key.length;
  hash = imul(hash ^ (hash >>> 16), 0x85ebca6b);
  hash = imul(hash ^ (hash >>> 13), 0xc2b2ae35);
  return (hash ^ (hash >>> 16)) >>> 0;
}

/** Bob Jenkins's lookup3, with seed 13. Each step works on the three words and then passes their roles on. */
function jenkins(key: ByteString): number {
  let a = (0xdeadbeef + key.length + 13) | 0;
  let [b, c] = [a, a];
  for (let at = 0; at < key.length; at += 12) {
    [a, b, c] = [a + int32(key, at), b + int32(key, at + 4), c + int32(key, at + 8)];
    if (at + 12 < key.length) {
      for (const bits of [4, 6, 8, 16, 19, 4]) [a, b, c] = [b, (c + b) | 0, (a - c) ^ rotate(c, bits)];
    } else {
      for (const bits of [14, 11, 25, 16, 4, 14, 24]) [a, b, c] = [b, ((c ^ b) - rotate(b, bits)) | 0, a];
      return b >>> 0;
    }
  }
  return c >>> 0;
}

export const hashes = {
  default: oneAtATime,
  md5: (key) => md5(key).readUInt32LE(),
  crc,
  fnv1_64: fnv(0x84222325, 0x1b3, '1'),
  fnv1a_64: fnv(0x84222325, 0x1b3, '1a'),
  fnv1_32: fnv(0x811c9dc5, 0x1000193, '1'),
  fnv1a_32: fnv(0x811c9dc5, 0x1000193, '1a'),
  hsieh,
  murmur: murmur2,
  murmur3: (key) => murmur3(key, murmurSeed(key)),
  jenkins,
} satisfies Record<string, Hash>;

export type HashName = keyof typeof hashes;
