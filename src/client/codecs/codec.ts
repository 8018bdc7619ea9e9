import { zlib } from '../../common/builtins.js';
import { MemcachedError } from '../../common/errors.js';
import { MAX_VALUE_BYTES } from '../protocol/protocol.js';

/** A value as a codec stores it. */
export interface Encoded {
  /** The stored bytes. */
  value: Buffer;
  /** 32 bits that say what the bytes are. */
  flags: number;
}

/** Turns values into bytes and flags, and back. The flags tell `decode` what it has. */
export interface Codec<T = unknown> {
  /** The bytes and flags for a value. Throws if it cannot be stored. */
  encode(value: T): Encoded;
  /** The value that was stored. Throws if it cannot be read. */
  decode(item: Encoded): T;
  /** The item in this ecosystem's compressed form, which `decode` must read. */
  compress?(item: Encoded): Encoded;
}

export const encoded = (text: string | Buffer, flags: number): Encoded => ({
  value: Buffer.from(text),
  flags,
});

export const isInteger = (value: unknown): value is number | bigint =>
  typeof value === 'bigint' || Number.isSafeInteger(value);

/** A number, or a bigint where a number would lose digits. */
export function decodeInteger(bytes: Buffer): number | bigint {
  const digits = bytes.toString('latin1');
  if (!/^-?\d{1,1000} *$/.test(digits)) throw new Error('flagged as an integer, but it is none');
  return Number.isSafeInteger(Number(digits)) ? Number(digits) : BigInt(digits);
}

export function cannotEncode(codec: string, value: unknown): MemcachedError {
  return new MemcachedError('INVALID_ARGUMENTS', `the ${codec} codec cannot store this ${typeof value}`);
}

export function cannotDecode(what: string): MemcachedError {
  return new MemcachedError('NOT_SUPPORTED', `cannot decode ${what}; getItem gives the bytes`);
}

export const inflate = (bytes: Buffer) => zlib().inflateSync(bytes, { maxOutputLength: MAX_VALUE_BYTES });

const ZLIB_FLAG = 8;

/** Adds compression as pylibmc has it: zlib, and flag 8. */
export function withZlib(codec: Codec): Codec {
  return {
    encode: codec.encode,
    decode: ({ value, flags }) =>
      codec.decode({ value: flags & ZLIB_FLAG ? inflate(value) : value, flags: flags & ~ZLIB_FLAG }),
    compress: ({ value, flags }) => ({ value: zlib().deflateSync(value), flags: flags | ZLIB_FLAG }),
  };
}
