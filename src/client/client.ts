import { EventEmitter } from 'node:events';
import type { MemcachedError } from '../common/errors.js';
import { type CacheConfig, type CacheOptions, parseCacheOptions } from '../config/cache.js';
import type { Key } from '../placement/keys.js';
import type { Item, StoreMode } from '../protocol/protocol.js';
import { checkFlags, checkUint64, checkValue, invalid, type Value } from './arguments.js';
import { Cluster } from './cluster.js';
import { type Ttl, toExpiry } from './expiry.js';
import { type FetchOptions, fetchText, type Loader } from './fetch.js';
import { gather } from './many.js';
import { add, count, countOrCreate, type Payload, read, swap } from './operations.js';

export interface StoreOptions {
  /** Defaults to `defaultTtl`. */
  ttl?: Ttl;
  /** 32 bits that memcached keeps with the value. */
  flags?: number;
}

export interface SetOptions extends StoreOptions {
  /** Overrides the client's `mode` for this call. */
  mode?: CacheConfig['mode'];
}

export interface CounterOptions {
  /** Creates a missing counter with this value, and returns it. */
  initial?: number | bigint;
  /** For a counter that this call creates. Without it, that never expires. */
  ttl?: Ttl;
}

export interface ClientEvents {
  /** The server now fails fast, and is probed until it answers. */
  down: [server: string, error: MemcachedError];
  up: [server: string];
}

/** Checks the options and returns at once. Each server is connected on first use. */
export function createClient(options: CacheOptions = {}): Client {
  return new Client(parseCacheOptions(options));
}

/** A miss and a refused conditional store are results. Every failure rejects with a MemcachedError. */
export class Client extends EventEmitter<ClientEvents> {
  /** The layer below, on which the adapters build. Not part of the stable interface. */
  readonly cluster: Cluster;

  constructor(readonly config: CacheConfig) {
    super();
    this.cluster = new Cluster(config, ({ name }, error) => {
      // Later, so that a listener which throws cannot leave a connection half torn down.
      process.nextTick(() => (error ? this.emit('down', name, error) : this.emit('up', name)));
    });
  }

  /** The value as UTF-8 text, or undefined for a miss. */
  get(key: Key): Promise<string | undefined> {
    // Not `async`, here and in #store: a second promise for each command costs a good part of the speed.
    return new Promise((resolve, reject) => {
      const route = this.cluster.route(key);
      route.connection.submit({ verb: 'get', key: route.key }, resolve, reject);
    });
  }

  /** The value's bytes, or undefined for a miss. */
  async getBuffer(key: Key): Promise<Buffer | undefined> {
    return (await this.getItem(key))?.value;
  }

  /** The value's bytes with its flags and CAS token, or undefined for a miss. */
  async getItem(key: Key): Promise<Item | undefined> {
    return read(this.cluster.route(key));
  }

  /** The hits among `keys`. If any key fails, rejects with a PartialFailure that carries the other hits. */
  getMany<K extends Key>(keys: Iterable<K>): Promise<Map<K, string>> {
    return gather(keys, (key, resolve, reject) => {
      const route = this.cluster.route(key);
      route.connection.submit({ verb: 'get', key: route.key }, resolve, reject);
    });
  }

  /**
   * The cached value, or else what `load` returns, which is cached unless the key was deleted or written meanwhile.
   * Concurrent misses, in any number of processes, cause one load.
   */
  async fetch(key: Key, load: Loader, options: FetchOptions = {}): Promise<string | undefined> {
    return fetchText(this.cluster, key, load, options);
  }

  /** Stores the value. False only in `write-once` mode, when the key has one already. */
  set(key: Key, value: Value, options?: SetOptions): Promise<boolean> {
    if ((options?.mode ?? this.config.mode) === 'write-once') return this.add(key, value, options);
    return this.#store('set', key, value, options);
  }

  /** Stores the value unless the key has one. */
  async add(key: Key, value: Value, options?: StoreOptions): Promise<boolean> {
    const payload = this.#payload(value, options);
    return (await add(this.cluster.route(key), payload)) === 'stored';
  }

  /** Stores the value if the key has one. */
  replace(key: Key, value: Value, options?: StoreOptions): Promise<boolean> {
    return this.#store('replace', key, value, options);
  }

  /** Adds to the end of an existing value, which keeps its flags and expiry. */
  append(key: Key, value: Value): Promise<boolean> {
    return this.#store('append', key, value);
  }

  /** Adds to the start of an existing value, which keeps its flags and expiry. */
  prepend(key: Key, value: Value): Promise<boolean> {
    return this.#store('prepend', key, value);
  }

  /** Stores the value if the key has not been written or deleted since `token` was read. */
  async cas(key: Key, value: Value, token: bigint, options?: StoreOptions): Promise<boolean> {
    const payload = this.#payload(value, options);
    return (await swap(this.cluster.route(key), checkUint64('a CAS token', token), payload)) === 'stored';
  }

  /** False if there was nothing to delete. */
  async delete(key: Key): Promise<boolean> {
    const route = this.cluster.route(key);
    return route.connection.send({ verb: 'delete', key: route.key });
  }

  /** The counter's new value, or undefined if there is none. Wraps at 2^64. */
  incr(key: Key, delta: number | bigint = 1, options?: CounterOptions): Promise<bigint | undefined> {
    return this.#count('incr', key, delta, options);
  }

  /** The counter's new value, or undefined if there is none. Stops at 0. */
  decr(key: Key, delta: number | bigint = 1, options?: CounterOptions): Promise<bigint | undefined> {
    return this.#count('decr', key, delta, options);
  }

  /** Sets a new expiry. False for a miss. */
  async touch(key: Key, ttl: Ttl): Promise<boolean> {
    const route = this.cluster.route(key);
    return route.connection.send({ verb: 'touch', key: route.key, expiry: toExpiry(ttl) });
  }

  /** Each server's statistics, or a named group of them such as `items`. */
  async stats(group?: string): Promise<Record<string, Record<string, string>>> {
    if (group !== undefined && !/^(?!detail|cachedump)[a-z_]+$/.test(group)) {
      throw invalid('a stats group is one word, such as items, slabs or settings');
    }
    return this.cluster.askAll({ verb: 'stats', group });
  }

  /** Each server's version. */
  version(): Promise<Record<string, string>> {
    return this.cluster.askAll({ verb: 'version' });
  }

  /** Empties every server, other namespaces included. */
  async flushAll(): Promise<void> {
    await this.cluster.askAll({ verb: 'flush', expiry: 0 });
  }

  /** The server that holds a key, as `host:port` or a socket's path. Does not connect. */
  serverFor(key: Key): string {
    return this.cluster.locate(key).server.name;
  }

  /** Lets the commands in flight finish, then closes every socket, so that the process can exit. */
  close(): Promise<void> {
    return this.cluster.close();
  }

  #store(mode: StoreMode, key: Key, given: Value, options?: StoreOptions): Promise<boolean> {
    return new Promise((resolve, reject) => {
      const { value, flags, expiry } = this.#payload(given, options);
      const route = this.cluster.route(key);
      const command = { verb: 'store', mode, key: route.key, value, flags, expiry } as const;
      route.connection.submit(command, (result) => resolve(result === 'stored'), reject);
    });
  }

  async #count(verb: 'incr' | 'decr', key: Key, delta: number | bigint, options: CounterOptions = {}) {
    const { initial, ttl = 0 } = options;
    const route = this.cluster.route(key);
    const step = checkUint64('a delta', delta);
    if (initial === undefined) return count(route, verb, step);
    return countOrCreate(route, verb, step, checkUint64('an initial value', initial), toExpiry(ttl));
  }

  #payload(value: Value, options?: StoreOptions): Payload {
    return {
      value: checkValue(value),
      flags: checkFlags(options?.flags ?? this.config.flags),
      expiry: toExpiry(options?.ttl ?? this.config.defaultTtl),
    };
  }
}
