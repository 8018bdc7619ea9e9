import { EventEmitter } from 'node:events';
import type { Client } from '../../src/client/client.js';
import { type ClientOrOptions, useClient } from '../../src/client/client-or-options.js';
import { invalid } from '../../src/client/commands/arguments.js';
import { gatherInOrder } from '../../src/client/commands/many.js';
import { Entries, type Place } from './entries.js';
import { WriteOrder } from './write-order.js';

interface NewEntry {
  key: string;
  value: unknown;
  ttl?: number;
}

/**
 * A store for Keyv 5 and 6, and so for cache-manager. PostgreSQL does not invalidate it.
 *
 * @example
 * const keyv = new Keyv({ store: new KeyvStore({ servers: ['127.0.0.1:11211'] }), namespace: 'users' });
 */
export class KeyvStore extends EventEmitter {
  /** The client that was given, or the one made from the options. */
  readonly client: Client;
  /** Keyv sets it, so each Keyv needs a store of its own. */
  namespace: string | undefined = undefined;
  /** Keyv 5 requires the property. */
  readonly opts = {};
  readonly #close: () => Promise<void>;
  readonly #order = new WriteOrder();
  #lastEntries: Entries | undefined;

  constructor(clientOrOptions: ClientOrOptions = {}) {
    super();
    ({ client: this.client, close: this.#close } = useClient(clientOrOptions));
  }

  /** The text that Keyv stored. A failure is emitted as well as thrown, since Keyv 5 would drop it in silence. */
  async get<Value = string>(key: string): Promise<Value | undefined> {
    const entries = this.#entries;
    const place = entries.placeOf(key);
    try {
      return (await this.#order.read(place.name, () => entries.read(place))) as Value | undefined;
    } catch (error) {
      if (this.listenerCount('error') > 0) this.emit('error', error);
      throw error;
    }
  }

  /** A key that fails is a miss, with an `error` event. */
  getMany<Value = string>(keys: string[]): Promise<(Value | undefined)[]> {
    return forEach(keys, (key) => this.get<Value>(key).catch(() => undefined));
  }

  /** Whether the key has a value. False if its server fails. */
  async has(key: string): Promise<boolean> {
    return (await this.getMany([key]))[0] !== undefined;
  }

  /** What `has` gives for each key, in order. */
  async hasMany(keys: string[]): Promise<boolean[]> {
    return (await this.getMany(keys)).map((value) => value !== undefined);
  }

  /** Stores the text for `ttl` milliseconds. Without a `ttl`, the entry never expires. */
  async set(key: string, value: unknown, ttl?: number): Promise<boolean> {
    if (typeof value !== 'string') throw invalid("a value must be a string; leave Keyv's serializer on");
    const expiresAt = ttl ? Date.now() + Math.ceil(ttl) : Number.POSITIVE_INFINITY;
    return this.#write(key, (entries, place) => entries.write(place, value, expiresAt));
  }

  /** What `set` gives for each entry, in order. */
  setMany(entries: NewEntry[]): Promise<boolean[]>;
  /** Keyv 5 declares no result, though it hands the result on. */
  setMany(entries: NewEntry[]): Promise<void>;
  setMany(entries: NewEntry[]): Promise<unknown> {
    return forEach(entries, ({ key, value, ttl }) => this.set(key, value, ttl));
  }

  /** Deletes the key. False if there was nothing to delete. */
  async delete(key: string): Promise<boolean> {
    return this.#write(key, (entries, place) => entries.delete(place));
  }

  /** Deletes the keys. True if every one was there. */
  async deleteMany(keys: string[]): Promise<boolean> {
    return (await forEach(keys, (key) => this.delete(key))).every(Boolean);
  }

  /** Clears this namespace for every process, and nothing else. */
  clear(): Promise<void> {
    const entries = this.#entries;
    return this.#order.writeAll(() => entries.clear());
  }

  /** Finishes the writes in flight, and closes the client if this store made it. */
  disconnect(): Promise<void> {
    return this.#order.writeAll(this.#close);
  }

  get #entries(): Entries {
    if (!this.#lastEntries || this.#lastEntries.namespace !== this.namespace)
      this.#lastEntries = new Entries(this.client, this.namespace);
    return this.#lastEntries;
  }

  #write(key: string, work: (entries: Entries, place: Place) => Promise<boolean>): Promise<boolean> {
    const entries = this.#entries;
    const place = entries.placeOf(key);
    return this.#order.write(place.name, () => work(entries, place));
  }
}

/** A few hundred at a time, so that a long list does not run into the client's deadline. */
function forEach<Item, Result>(items: Item[], work: (item: Item) => Promise<Result>) {
  return gatherInOrder<Item, Result>(items, (item, resolve, reject) => work(item).then(resolve, reject));
}
