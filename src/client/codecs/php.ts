// php-memcached: the low four bits of the flags are the type, the next four the compression.
import { isUtf8 } from 'node:buffer';
import { zlib } from '../../common/builtins.js';
import { parseJson } from '../../common/json.js';
import { MAX_VALUE_BYTES } from '../protocol/protocol.js';
import {
  type Codec,
  cannotDecode,
  cannotEncode,
  decodeInteger,
  type Encoded,
  encoded,
  inflate,
  isInteger,
} from './codec.js';
import { expandFastLz } from './fastlz.js';

const TYPE = { string: 0, integer: 1, float: 2, boolean: 3, json: 6 };
const COMPRESSED = 16;
const ZLIB = 32;
const FASTLZ = 64;

export const php: Codec = {
  encode(value) {
    if (typeof value === 'string' || Buffer.isBuffer(value)) return encoded(value, TYPE.string);
    if (isInteger(value) && BigInt.asIntN(64, BigInt(value)) === BigInt(value))
      return encoded(String(value), TYPE.integer);
    if (typeof value === 'number') return encoded(String(value), TYPE.float);
    if (typeof value === 'boolean') return encoded(value ? '1' : '', TYPE.boolean);
    throw cannotEncode('php', value);
  },

  decode(item) {
    const value = item.flags & COMPRESSED ? expand(item) : item.value;
    switch (item.flags & 15) {
      case TYPE.string:
        // PHP's strings are bytes.
        return isUtf8(value) ? value.toString() : value;
      case TYPE.integer:
        return decodeInteger(value);
      case TYPE.float:
        return Number(value.toString());
      case TYPE.boolean:
        return value.toString() === '1';
      case TYPE.json:
        return parseJson(value.toString());
      default:
        throw cannotDecode('a value that PHP has serialized');
    }
  },

  compress({ value, flags }) {
    const size = Buffer.alloc(4);
    size.writeUInt32LE(value.length);
    return { value: Buffer.concat([size, zlib().deflateSync(value)]), flags: flags | COMPRESSED | ZLIB };
  },
};

function expand({ value, flags }: Encoded): Buffer {
  const size = value.readUInt32LE();
  if (size > MAX_VALUE_BYTES) throw new Error(`it would expand to ${size} bytes`);
  if (flags & FASTLZ) return expandFastLz(value.subarray(4), size);
  if (flags & ZLIB) return inflate(value.subarray(4));
  throw cannotDecode('this kind of compression');
}
