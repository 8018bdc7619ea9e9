import type { MemcachedError } from '../../common/errors.js';
import type { CodecChoice } from '../codecs/index.js';
import type { Key } from '../placement/keys.js';
import type { Ttl } from './expiry.js';

/** Any iterable but a string. */
export type Many<T> = Iterable<T> & object;

/** What every call on a key takes. */
export interface KeyOptions {
  /** Chooses the server in place of the key, as libmemcached's `*_by_key` functions do. */
  group?: Key;
}

/** For `get` and the other reads of one key. */
export interface ReadOptions extends KeyOptions {
  /** Sets this expiry while reading. */
  touch?: Ttl;
}

/** For every write of one key. */
export interface WriteOptions extends KeyOptions {
  /** Resolves with true at once, whatever comes of it. A failure is reported as a `lost` event. */
  noreply?: boolean;
}

/** For `add`, `replace` and `cas`. */
export interface StoreOptions extends WriteOptions {
  /** When the value expires. Defaults to `defaultTtl`. */
  ttl?: Ttl;
  /** 32 bits that memcached keeps with the value. Defaults to the client's `flags`. */
  flags?: number;
}

/** For `set`, `setValue` and `setMany`. */
export interface SetOptions extends StoreOptions {
  /** Overrides the client's `mode` for this call. */
  mode?: 'overwrite' | 'write-once';
}

/** For `getValue`, `setValue` and `fetch`. */
export interface CodecOptions {
  /** Overrides the client's `codec` for this call. */
  codec?: CodecChoice;
}

/** For `incr` and `decr`. */
export interface CounterOptions extends KeyOptions {
  /** Creates a missing counter with this value, and returns it. */
  initial?: number | bigint;
  /** For a counter that this call creates. Without it, that never expires. */
  ttl?: Ttl;
}

/** For `fetch`. */
export interface FetchOptions extends KeyOptions {
  /** When a loaded value expires. Defaults to `defaultTtl`. */
  ttl?: Ttl;
  /** Stored with a loaded value. Defaults to the client's `flags`. */
  flags?: number;
  /** For this many seconds after `ttl`, serve the old value while one caller reloads it. Never after a delete. */
  staleTtl?: number;
  /** Caches "the loader found nothing" for this long. Without it, that is not cached. */
  absentTtl?: Ttl;
  /** How long to wait for another caller's load before starting one too. Defaults to 10 s. */
  waitMs?: number;
  /** Rejects if the loader takes longer. Defaults to 30 s. */
  loadTimeoutMs?: number;
}

/** The events of a client, with their arguments. */
export interface ClientEvents {
  /** The server now fails fast, and is probed until it answers. */
  down: [server: string, error: MemcachedError];
  /** A server that was down answers again. */
  up: [server: string];
  /** The list has changed, by a call or by discovery. */
  servers: [servers: string[]];
  /** A failure that no caller sees: of `noreply`, `errorsAsMisses`, a `fetch`'s store or reload, discovery, or a datagram. */
  lost: [error: Error];
}
