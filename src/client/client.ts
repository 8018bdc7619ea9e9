import { EventEmitter } from 'node:events';
import { inspect } from 'node:util';
import { isServerFault } from '../common/errors.js';
import { nextTick } from '../common/timers.js';
import { Discovery } from './admin/discovery.js';
import { Cluster, type CommandRoute } from './cluster.js';
import { decodeValue, encodeValue } from './codecs/index.js';
import {
  checkFlags,
  checkMany,
  checkOptions,
  checkUint64,
  checkValue,
  invalid,
  type Value,
} from './commands/arguments.js';
import { type Ttl, toExpiry } from './commands/expiry.js';
import { getTexts } from './commands/get-texts.js';
import { gather, gatherTogether, inWindows, PartialFailure, type Start } from './commands/many.js';
import { add, count, countOrCreate, type Payload, read, swap } from './commands/operations.js';
import type {
  ClientEvents,
  CodecOptions,
  CounterOptions,
  FetchOptions,
  KeyOptions,
  Many,
  ReadOptions,
  SetOptions,
  StoreOptions,
  WriteOptions,
} from './commands/options.js';
import type { ServerMetrics } from './connection/counters.js';
import type { Server } from './connection/server.js';
import { fetchValue, type Loader, loadUncached } from './fetch/fetch.js';
import { type CacheConfig, type CacheOptions, parseCacheOptions } from './options/cache.js';
import { checkUdp } from './options/udp.js';
import { parseServer } from './placement/address.js';
import type { Key } from './placement/keys.js';
import { needsAnswer, type OneWayCommand } from './protocol/datagram.js';
import type { Item, StoreMode } from './protocol/protocol.js';

/**
 * Makes a memcached client from options or a libmemcached option string, or throws a ConfigError. Each server is
 * connected on first use.
 *
 * @example
 * const client = createClient({ servers: ['10.0.0.1', '10.0.0.2:11212'], namespace: 'shop:' });
 * await client.set('greeting', 'hello');
 * await client.close();
 */
export function createClient(options: CacheOptions | string = {}): Client {
  return new Client(parseCacheOptions(options));
}

/**
 * A memcached client, made by `createClient`. A miss and a refused conditional store are results, and every failure
 * rejects with a MemcachedError. With `udp: true`, writes give true and counters undefined once they are sent, and
 * whatever needs an answer rejects.
 */
export class Client extends EventEmitter<ClientEvents> {
  /** Not part of the stable interface. Other folders reach it through `routerOf`. */
  readonly cluster: Cluster;
  readonly #discovery: Discovery | undefined;
  readonly #udp: boolean;
  /** Calls that may send more commands than they have so far. */
  readonly #unfinished = new Set<Promise<unknown>>();

  constructor(
    /** The options, with their defaults filled in. */
    readonly config: CacheConfig,
  ) {
    super();
    this.#udp = config.udp === true;
    if (this.#udp) checkUdp(config);
    // Events come a tick later, so that a listener which throws cannot leave a connection half torn down.
    this.cluster = new Cluster(config, ({ name }, error) => {
      nextTick(() => (error ? this.emit('down', name, error) : this.emit('up', name)));
    });
    if (config.discovery !== undefined) {
      this.#discovery = new Discovery(
        config.discovery,
        config,
        (list) => this.setServers(list),
        this.#reportBackgroundError,
      );
    }
  }

  /**
   * The value as UTF-8 text, or undefined for a miss.
   *
   * @example
   * const greeting = (await client.get('greeting')) ?? 'hello';
   */
  get(key: Key, options?: ReadOptions): Promise<string | undefined> {
    if (options?.touch !== undefined)
      return this.getItem(key, options).then((item) => item?.value.toString());
    return this.#read(key, options, sendGet);
  }

  /** The value's bytes, or undefined for a miss. */
  async getBuffer(key: Key, options?: ReadOptions): Promise<Buffer | undefined> {
    return (await this.getItem(key, options))?.value;
  }

  /** The value's bytes with its flags and CAS token, or undefined for a miss. */
  getItem(key: Key, options?: ReadOptions): Promise<Item | undefined> {
    return this.#read(key, options, (route) =>
      read(route, options?.touch === undefined ? undefined : toExpiry(options.touch)),
    );
  }

  /** The value as the codec reads it, or undefined for a miss. Nothing checks that it is a `T`. */
  async getValue<T = unknown>(key: Key, options?: ReadOptions & CodecOptions): Promise<T | undefined> {
    const item = await this.getItem(key, options);
    return item && (decodeValue(options?.codec ?? this.config.codec, item) as T);
  }

  /**
   * The hits among `keys`. If any key fails, rejects with a PartialFailure that carries the other hits.
   *
   * @example
   * const hits = await client.getMany(['user:1', 'user:2']);
   * for (const [key, value] of hits) console.log(key, value);
   */
  getMany<K extends Key>(keys: Many<K>, options?: KeyOptions): Promise<Map<K, string>> {
    if (this.#udp) return refuse('a read');
    const hits = this.#inSteps(() => {
      checkOptions(options);
      const start = getTexts(this.cluster, options?.group);
      return gatherTogether<K, string>(checkMany(keys), start, this.config.maxPending);
    });
    if (!this.config.errorsAsMisses) return hits;
    return hits.catch((error) => {
      if (!(error instanceof PartialFailure)) return this.#asMiss(error) ?? new Map();
      if (![...error.failures.values()].every(isServerFault)) throw error;
      this.#reportBackgroundError(error);
      return error.results;
    });
  }

  /** Yields the hits a few hundred keys at a time. If any key has failed, it ends by throwing a PartialFailure. */
  stream<K extends Key>(keys: Many<K> | AsyncIterable<K>, options?: KeyOptions): AsyncGenerator<[K, string]> {
    return inWindows(keys, (window) => this.getMany(window, options));
  }

  /**
   * Like `fetch` of text, for any value that the codec can store. Nothing checks that a cached value is a `T`.
   *
   * @example
   * const user = await client.fetch<User>('user:42', () => loadUser(42), { codec: 'json', ttl: 300 });
   */
  fetch<T>(
    key: Key,
    load: Loader<T>,
    options: Omit<FetchOptions, 'flags'> & Required<CodecOptions>,
  ): Promise<T | undefined>;
  /**
   * The cached value, or else what `load` returns, which is cached unless the key was deleted or written meanwhile.
   * Concurrent misses, in any number of processes, cause one load.
   *
   * @example
   * const page = await client.fetch('page:home', () => renderPage('home'), { ttl: 60 });
   */
  fetch(key: Key, load: Loader, options?: FetchOptions): Promise<string | undefined>;
  fetch(key: Key, load: Loader<unknown>, options: FetchOptions & CodecOptions = {}): Promise<unknown> {
    if (this.#udp) return refuse('fetch');
    const background = {
      onLost: this.#reportBackgroundError,
      track: (work: Promise<unknown>) => this.#track(work),
    };
    const fetch = () => this.#inSteps(() => fetchValue(this.cluster, key, load, options, background));
    if (!this.config.errorsAsMisses || this.#discovery?.done !== false) return fetch();
    return this.#track(
      this.ready().then(fetch, (error) => this.#asMiss(error) ?? loadUncached(this.cluster, load, options)),
    );
  }

  /**
   * Stores the value. False only in `write-once` mode, when the key has one already.
   *
   * @example
   * await client.set('greeting', 'hello', { ttl: 60 });
   */
  set(key: Key, value: Value, options?: SetOptions): Promise<boolean> {
    if ((options?.mode ?? this.config.mode) === 'write-once') return this.add(key, value, options);
    return this.#store('set', key, value, options);
  }

  /** Stores the value as the codec writes it. */
  async setValue(
    key: Key,
    value: unknown,
    options?: Omit<SetOptions, 'flags'> & CodecOptions,
  ): Promise<boolean> {
    checkOptions(options);
    const item = encodeValue(options?.codec ?? this.config.codec, value, this.config.compressAbove);
    return this.set(key, item.value, { ...options, flags: item.flags });
  }

  /** What `set` gave for each key. If any key fails, rejects with a PartialFailure. */
  setMany<K extends Key>(
    entries: Many<readonly [K, Value]>,
    options?: Omit<SetOptions, 'noreply'>,
  ): Promise<Map<K, boolean>> {
    return this.#inSteps(() => {
      const pairs = [...checkMany(entries)];
      if (!pairs.every((pair) => pair?.length === 2 && typeof pair === 'object'))
        throw invalid('each entry must be a [key, value] pair');
      const values = new Map<K, Value>(pairs);
      const each = { ...options, noreply: false };
      return this.#gather(values.keys(), options, (key, resolve, reject) =>
        this.set(key, values.get(key) as Value, each).then(resolve, reject),
      );
    });
  }

  /** Stores the value unless the key has one. */
  add(key: Key, value: Value, options?: StoreOptions): Promise<boolean> {
    return this.#write(key, options, (route) =>
      this.#inSteps(() => add(route, this.#payload(value, options))).then(isStored),
    );
  }

  /** Stores the value if the key has one. */
  replace(key: Key, value: Value, options?: StoreOptions): Promise<boolean> {
    return this.#store('replace', key, value, options);
  }

  /** Adds to the end of an existing value, which keeps its flags and expiry. */
  append(key: Key, value: Value, options?: WriteOptions): Promise<boolean> {
    return this.#store('append', key, value, options);
  }

  /** Adds to the start of an existing value, which keeps its flags and expiry. */
  prepend(key: Key, value: Value, options?: WriteOptions): Promise<boolean> {
    return this.#store('prepend', key, value, options);
  }

  /**
   * Stores the value if the key has not been written or deleted since `getItem` gave `token`.
   *
   * @example
   * const item = await client.getItem('tags');
   * const stored = item && (await client.cas('tags', `${item.value},new`, item.cas));
   */
  cas(key: Key, value: Value, token: bigint, options?: StoreOptions): Promise<boolean> {
    if (this.#udp) return refuse('cas');
    return this.#write(key, options, (route) =>
      swap(route, checkUint64('a CAS token', token), this.#payload(value, options)).then(isStored),
    );
  }

  /** Deletes the key. False if there was nothing to delete. */
  delete(key: Key, options?: WriteOptions): Promise<boolean> {
    return this.#write(key, options, (route) => route.connection.send({ verb: 'delete', key: route.key }));
  }

  /** What `delete` gave for each key. If any key fails, rejects with a PartialFailure. */
  deleteMany<K extends Key>(keys: Many<K>, options?: KeyOptions): Promise<Map<K, boolean>> {
    const each = { group: options?.group };
    return this.#inSteps(() =>
      this.#gather(keys, options, (key, resolve, reject) => this.delete(key, each).then(resolve, reject)),
    );
  }

  /**
   * Adds to a counter and gives its new value, or undefined if there is no counter. Wraps at 2^64.
   *
   * @example
   * const visits = await client.incr('visits', 1, { initial: 1, ttl: 3600 }); // 1n, then 2n
   */
  incr(key: Key, delta: number | bigint = 1, options?: CounterOptions): Promise<bigint | undefined> {
    return this.#count('incr', key, delta, options);
  }

  /** Subtracts from a counter and gives its new value, or undefined if there is no counter. Stops at 0. */
  decr(key: Key, delta: number | bigint = 1, options?: CounterOptions): Promise<bigint | undefined> {
    return this.#count('decr', key, delta, options);
  }

  /** Sets a new expiry. False for a miss. */
  touch(key: Key, ttl: Ttl, options?: WriteOptions): Promise<boolean> {
    return this.#write(key, options, (route) =>
      route.connection.send({ verb: 'touch', key: route.key, expiry: toExpiry(ttl) }),
    );
  }

  /** Each server's statistics, or a named group of them such as `items`. */
  async stats(group?: string): Promise<Record<string, Record<string, string>>> {
    if (this.#udp) return refuse('stats');
    if (group !== undefined && !/^(?!detail|cachedump|sizes_)[a-z_]+$/.test(group)) {
      throw invalid('a stats group is one word, such as items, slabs or settings');
    }
    return this.#whenReady(() => this.cluster.askAll({ verb: 'stats', group }));
  }

  /** Each server's version. */
  version(): Promise<Record<string, string>> {
    if (this.#udp) return refuse('version');
    return this.#whenReady(() => this.cluster.askAll({ verb: 'version' }));
  }

  /** Empties every server, other namespaces included. */
  async flushAll(): Promise<void> {
    const via = this.#udp ? this.#udpTo : undefined;
    await this.#whenReady(() => this.cluster.askAll({ verb: 'flush', expiry: 0 }, via));
  }

  /** The server that holds a key, as `host:port` or a socket's path. Does not connect. */
  serverFor(key: Key, options?: KeyOptions): string {
    return this.cluster.locate(key, options?.group).server.name;
  }

  /** The servers, as the config would list them. */
  servers(): string[] {
    return this.cluster.list;
  }

  /** Replaces the list. Keys move, and old copies stay where they were; see docs/client.md. */
  setServers(servers: string | readonly string[]): void {
    const list = parseCacheOptions({ servers }).servers;
    if (this.#udp) checkUdp({ ...this.config, servers: list });
    this.cluster.setServers(list);
    nextTick(() => this.emit('servers', this.servers()));
  }

  /** Adds a server at the end of the list, unless it is there already. */
  addServer(server: string): void {
    if (this.#without(server).length === this.servers().length) this.setServers([...this.servers(), server]);
  }

  /** Takes a server off the list, if it is there. Keys move, as with `setServers`. */
  removeServer(server: string): void {
    this.setServers(this.#without(server));
  }

  /** Each server's health, counters and latencies, since the client was created. */
  metrics(): ServerMetrics[] {
    return this.cluster.servers.map((server) => server.metrics());
  }

  /** With `discovery`, resolves once the servers are known. Commands wait for that by themselves; `serverFor` cannot. */
  ready(): Promise<void> {
    return this.#whenReady(async () => {});
  }

  /** Lets the commands in flight finish, then closes every socket, so that the process can exit. */
  async close(): Promise<void> {
    if (this.#discovery) await this.#discovery.stop();
    if (this.#unfinished.size > 0) await Promise.allSettled(this.#unfinished);
    await this.cluster.close();
  }

  /** Leaves the config out, as it may hold a password. */
  [inspect.custom](): string {
    return `Client ${inspect(this.servers())}`;
  }

  // None of these is `async`: a second promise for each command costs a good part of the speed, and an `await`
  // before the send would let commands overtake each other.

  #whenReady<T>(work: () => Promise<T>): Promise<T> {
    if (this.#discovery?.done === false) return this.#discovery.refresh().then(work);
    try {
      return work();
    } catch (error) {
      return Promise.reject(error);
    }
  }

  #inSteps<T>(work: () => Promise<T>): Promise<T> {
    return this.#track(this.#whenReady(work));
  }

  #track<T>(call: Promise<T>): Promise<T> {
    const forget = () => this.#unfinished.delete(call);
    this.#unfinished.add(call);
    call.then(forget, forget);
    return call;
  }

  #route(key: Key, options: KeyOptions | undefined): CommandRoute {
    checkOptions(options);
    if (!this.#udp) return this.cluster.route(key, options?.group);
    const located = this.cluster.locate(key, options?.group);
    return { key: located.key, connection: this.#udpTo(located.server) };
  }

  readonly #udpTo = (server: Server) => this.cluster.udpTo(server, this.#reportBackgroundError);

  #gather<K, V>(keys: Many<K>, options: KeyOptions | undefined, start: Start<K, V>): Promise<Map<K, V>> {
    checkOptions(options);
    return gather(checkMany(keys), start, this.config.maxPending);
  }

  #read<T>(
    key: Key,
    options: KeyOptions | undefined,
    send: (route: CommandRoute) => Promise<T>,
  ): Promise<T | undefined> {
    if (this.#udp) return refuse('a read');
    const reply = this.#whenReady(() => send(this.#route(key, options)));
    return this.config.errorsAsMisses ? reply.catch((error) => this.#asMiss(error)) : reply;
  }

  /** Under `noreply` the reply is still read and dropped: memcached sends errors even then, which would shift replies. */
  #write(
    key: Key,
    options: WriteOptions | undefined,
    send: (route: CommandRoute) => Promise<boolean>,
  ): Promise<boolean> {
    const reply = this.#whenReady(() => send(this.#route(key, options)));
    if (!options?.noreply) return reply;
    reply.catch(this.#reportBackgroundError);
    return Promise.resolve(true);
  }

  #store(mode: StoreMode, key: Key, given: Value, options?: StoreOptions): Promise<boolean> {
    return this.#write(key, options, (route) => {
      const { value, flags, expiry } = this.#payload(given, options);
      return new Promise((resolve, reject) => {
        route.connection.submit(
          { verb: 'store', mode, key: route.key, value, flags, expiry },
          (result) => resolve(isStored(result)),
          reject,
        );
      });
    });
  }

  #count(verb: 'incr' | 'decr', key: Key, delta: number | bigint, options: CounterOptions | undefined) {
    return this.#inSteps(() => {
      const route = this.#route(key, options);
      const { initial, ttl = 0 } = options ?? {};
      const step = checkUint64('a delta', delta);
      if (initial === undefined) return count(route, verb, step);
      const create = { initial: checkUint64('an initial value', initial), expiry: toExpiry(ttl) };
      if (!this.#udp) return countOrCreate(route, verb, step, create.initial, create.expiry);
      return route.connection.send({ verb, key: route.key, delta: step, create } satisfies OneWayCommand);
    });
  }

  #payload(value: Value, options?: StoreOptions): Payload {
    return {
      value: checkValue(value),
      flags: checkFlags(options?.flags ?? this.config.flags),
      expiry: toExpiry(options?.ttl ?? this.config.defaultTtl),
    };
  }

  #without(server: string): string[] {
    const { name } = parseServer(server);
    return this.servers().filter((listed) => parseServer(listed).name !== name);
  }

  #asMiss(error: unknown): undefined {
    if (!isServerFault(error)) throw error;
    this.#reportBackgroundError(error);
  }

  readonly #reportBackgroundError = (error: Error): void => nextTick(() => this.emit('lost', error));
}

const sendGet = ({ key, connection }: CommandRoute) => connection.send({ verb: 'get', key });
const refuse = (what: string) => Promise.reject(needsAnswer(what));
const isStored = (result: string) => result === 'stored';
