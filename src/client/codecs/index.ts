import { MemcachedError, messageOf } from '../../common/errors.js';
import { parseJson } from '../../common/json.js';
import {
  type Codec,
  cannotDecode,
  cannotEncode,
  decodeInteger,
  type Encoded,
  encoded,
  isInteger,
  withZlib,
} from './codec.js';
import { php } from './php.js';

const JSON_FLAG = 2;

const text = withZlib({
  encode(value) {
    if (typeof value !== 'string') throw cannotEncode('text', value);
    return encoded(value, 0);
  },
  decode: ({ value }) => value.toString(),
});

const json = withZlib({
  encode(value) {
    const serialized = JSON.stringify(value);
    if (serialized === undefined) throw cannotEncode('json', value);
    return encoded(serialized, JSON_FLAG);
  },
  decode: ({ value, flags }) => (flags & JSON_FLAG ? parseJson(value.toString()) : value.toString()),
});

const kamailio: Codec = {
  encode(value) {
    if (typeof value === 'string') return encoded(value, 1);
    if (isInteger(value)) return encoded(String(value), 0);
    throw cannotEncode('kamailio', value);
  },
  decode: ({ value, flags }) => (flags & 1 ? value.toString() : decodeInteger(value)),
};

const PYTHON = { bytes: 0, boolean: 2, integer: 4, text: 16 };

const pylibmc = withZlib({
  encode(value) {
    if (Buffer.isBuffer(value)) return encoded(value, PYTHON.bytes);
    if (typeof value === 'string') return encoded(value, PYTHON.text);
    if (typeof value === 'boolean') return encoded(value ? '1' : '0', PYTHON.boolean);
    if (isInteger(value)) return encoded(String(value), PYTHON.integer);
    throw cannotEncode('pylibmc', value);
  },
  decode({ value, flags }) {
    if (flags === PYTHON.bytes) return value;
    if (flags === PYTHON.text) return value.toString();
    if (flags !== PYTHON.boolean && flags !== PYTHON.integer) throw cannotDecode('a pickle');
    const number = decodeInteger(value);
    // python-memcached gives every integer the flag that pylibmc keeps for booleans.
    return flags === PYTHON.boolean && (number === 0 || number === 1) ? number === 1 : number;
  },
});

/** The built-in codecs, by the names that the `codec` option takes. */
export const codecs = {
  /** Strings only. */
  text,
  /** Whatever `JSON.stringify` can write. */
  json,
  /** Integers and strings, as Kamailio's memcached module stores them. */
  kamailio,
  /** Values as PHP's Memcached extension stores them. */
  php,
  /** Bytes, booleans, integers and text, as Python's pylibmc stores them. No pickles. */
  pylibmc,
};
export type CodecChoice = keyof typeof codecs | Codec;

function chosen(choice: CodecChoice): Codec {
  if (typeof choice !== 'string') return choice;
  if (Object.hasOwn(codecs, choice)) return codecs[choice];
  throw new MemcachedError('INVALID_ARGUMENTS', `unknown codec; there are ${Object.keys(codecs).join(', ')}`);
}

/** Compresses a value of `compressAbove` bytes or more, if the codec can and it gets smaller. */
export function encodeValue(
  choice: CodecChoice,
  value: unknown,
  compressAbove = Number.POSITIVE_INFINITY,
): Encoded {
  return inFamily('INVALID_ARGUMENTS', () => {
    const codec = chosen(choice);
    const plain = codec.encode(value);
    const packed = plain.value.length >= compressAbove ? codec.compress?.(plain) : undefined;
    return packed && packed.value.length < plain.value.length ? packed : plain;
  });
}

export function decodeValue(choice: CodecChoice, item: Encoded): unknown {
  return inFamily('PARSE_ERROR', () => chosen(choice).decode(item));
}

function inFamily<T>(codeName: 'INVALID_ARGUMENTS' | 'PARSE_ERROR', work: () => T): T {
  try {
    return work();
  } catch (cause) {
    throw cause instanceof MemcachedError
      ? cause
      : new MemcachedError(codeName, `codec: ${messageOf(cause)}`, { cause });
  }
}
