import type { ByteString } from '../../common/bytes.js';
import { MemcachedError } from '../../common/errors.js';
import { md5 } from './hashes.js';

/** Text is sent as UTF-8; a Buffer is sent as it is. */
export type Key = string | Buffer;

/** memcached takes 250 bytes, but Kamailio hashes from 250 on, and we must agree with it. */
export const MAX_KEY_BYTES = 249;

/** Begins the keys of our own bookkeeping, which hold no copy of anything. */
export const OWN_KEYS = 'mcdbridge:';

const PLAIN_ASCII = /^[!-~]+$/;
const SENDABLE_BYTES = /^[!-~\x80-\xff]+$/;

export function keyBytes(key: Key): ByteString {
  return (typeof key === 'string' ? Buffer.from(key) : key).toString('latin1');
}

/** Whether we could have stored a key under this name, namespace included. */
export function isSendable(stored: ByteString): boolean {
  return stored.length <= MAX_KEY_BYTES && SENDABLE_BYTES.test(stored);
}

export function checkedKeyBytes(key: Key): ByteString {
  if ((typeof key === 'string' || Buffer.isBuffer(key)) && key.length > 0) return keyBytes(key);
  throw new MemcachedError('BAD_KEY_PROVIDED', 'a key or group must be a string or Buffer that is not empty');
}

/** The one rule for keys: what follows a namespace of `namespaceBytes` on the wire. */
export function sendableKey(key: Key, namespaceBytes: number, longKeys: 'md5' | 'reject'): ByteString {
  const room = MAX_KEY_BYTES - namespaceBytes;
  if (typeof key === 'string' && key.length <= room && PLAIN_ASCII.test(key)) return key;
  const bytes = checkedKeyBytes(key);
  if (bytes.length <= room && SENDABLE_BYTES.test(bytes)) return bytes;
  if (longKeys === 'md5') return md5(bytes).toString('hex');
  if (bytes.length > room) {
    const size = bytes.length + namespaceBytes;
    throw new MemcachedError('KEY_TOO_BIG', `the key has ${size} bytes with its namespace; the limit is 249`);
  }
  throw new MemcachedError('BAD_KEY_PROVIDED', 'the key holds whitespace or a control byte');
}
