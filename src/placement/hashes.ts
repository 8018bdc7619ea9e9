import type { ByteString } from '../common/write-buffer.js';

export type Hash = (key: ByteString) => number;

/** libhashkit reads keys through `char`, which is signed on x86. */
const signedByte = (key: ByteString, at: number) => (key.charCodeAt(at) << 24) >> 24;

function oneAtATime(key: ByteString): number {
  let hash = 0;
  for (let at = 0; at < key.length; at++) {
    hash = Math.imul(hash + signedByte(key, at), 1025);
    hash ^= hash >>> 6;
  }
  hash = Math.imul(hash, 9);
  hash ^= hash >>> 11;
  return Math.imul(hash, 32769) >>> 0;
}

export const hashes = { default: oneAtATime } satisfies Record<string, Hash>;
