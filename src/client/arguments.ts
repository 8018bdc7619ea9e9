// A malformed command would put a whole pipeline out of step, so nothing reaches the wire unchecked.
import { MemcachedError } from '../common/errors.js';
import { type Bytes, toBytes } from '../common/write-buffer.js';
import { MAX_UINT64, MAX_VALUE_BYTES } from '../protocol/protocol.js';

export type Value = string | Buffer;

export function invalid(reason: string): MemcachedError {
  return new MemcachedError('INVALID_ARGUMENTS', reason);
}

export function checkValue(value: Value): Bytes {
  if (typeof value !== 'string' && !Buffer.isBuffer(value)) {
    throw invalid(`a value must be a string or a Buffer, not ${value === null ? 'null' : typeof value}`);
  }
  const bytes = toBytes(value);
  if (bytes.length > MAX_VALUE_BYTES) {
    throw new MemcachedError('E2BIG', `the value has ${bytes.length} bytes; the limit is ${MAX_VALUE_BYTES}`);
  }
  return bytes;
}

export function checkFlags(flags: number): number {
  if (typeof flags !== 'number' || flags >>> 0 !== flags)
    throw invalid('flags must be an integer from 0 to 2^32-1');
  return flags;
}

export function checkUint64(name: string, number: number | bigint): bigint {
  const whole = typeof number === 'bigint' || Number.isSafeInteger(number);
  if (!whole || number < 0 || number > MAX_UINT64)
    throw invalid(`${name} must be an integer from 0 to 2^64-1`);
  return BigInt(number);
}
