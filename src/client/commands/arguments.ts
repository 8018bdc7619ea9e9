// A malformed command would put a whole pipeline out of step, so nothing reaches the wire unchecked.

import { type Bytes, toBytes } from '../../common/bytes.js';
import { MemcachedError } from '../../common/errors.js';
import { suggestion } from '../../common/suggestion.js';
import { MAX_UINT64, MAX_VALUE_BYTES } from '../protocol/protocol.js';
import type { SetOptions } from './options.js';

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

const OPTIONS =
  'group touch noreply ttl flags mode codec initial staleTtl absentTtl waitMs loadTimeoutMs'.split(' ');

/** Other clients take `set(key, value, 60)` or `{ expires: 60 }`. Passing over those would store for ever. */
export function checkOptions(options: SetOptions | undefined): void {
  if (options === undefined || options === null) return;
  if (typeof options !== 'object' || options instanceof Date || Symbol.iterator in options)
    throw invalid('options must be an object, such as { ttl: 60 }');
  for (const name in options)
    if (!OPTIONS.includes(name)) throw invalid(`unknown option ${name}; ${suggestion(name, OPTIONS)}`);
  if (options.mode !== undefined && options.mode !== 'overwrite' && options.mode !== 'write-once')
    throw invalid('mode is overwrite or write-once');
}

/** A single key is iterable too, by its letters. */
export function checkMany<Many extends Iterable<unknown> | AsyncIterable<unknown>>(many: Many): Many {
  const iterable =
    typeof many === 'object' && many !== null && (Symbol.iterator in many || Symbol.asyncIterator in many);
  if (!iterable || Buffer.isBuffer(many))
    throw invalid('expected an array, or another iterable, with an element for each key');
  return many;
}
