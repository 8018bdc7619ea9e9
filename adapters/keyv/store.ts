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
  #underKeyv6 = false;

  constructor(clientOrOptions: ClientOrOptions = {}) {
    super();
    ({ client: this.client, close: this.#close } = useClient(clientOrOptions));
  }

  /** Keyv 6 asks for this as it takes a store, and Keyv 5 never does. They differ on failures and on `deleteMany`. */
  get capabilities(): undefined {
    this.#underKeyv6 = true;
    return undefined;
  }

  /** The text that Keyv stored. */
  async get<Value = string>(key: string): Promise<Value | undefined> {
    try {
      return await this.#read<Value>(key);
    } catch (error) {
      // Keyv 5 drops a failed read in silence, unless it has `throwOnErrors`.
      this.#report(error);
      if (this.#underKeyv6) return undefined;
      throw error;
    }
  }

  /** A key that fails is a miss. The call then emits one `error`. */
  getMany<Value = string>(keys: string[]): Promise<(Value | undefined)[]> {
    return this.#tryEach(keys, (key) => this.#read<Value>(key), undefined);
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
    const [stored = false] = await this.setMany([{ key, value, ttl }]);
    return stored;
  }

  /** What `set` gives for each entry, in order. */
  setMany(entries: NewEntry[]): Promise<boolean[]>;
  /** Keyv 5 declares no result, though it hands the result on. */
  setMany(entries: NewEntry[]): Promise<void>;
  setMany(entries: NewEntry[]): Promise<unknown> {
    return this.#writeEach(entries, async ({ key, value, ttl }) => {
      if (typeof value !== 'string') throw invalid("a value must be a string; leave Keyv's serializer on");
      const expiresAt = ttl ? Date.now() + Math.ceil(ttl) : Number.POSITIVE_INFINITY;
      return this.#write(key, (entries, place) => entries.write(place, value, expiresAt));
    });
  }

  /** Deletes the key. False if there was nothing to delete. */
  async delete(key: string): Promise<boolean> {
    const [deleted = false] = await this.#deleteEach([key]);
    return deleted;
  }

  /** Deletes the keys. True if every one was there. Keyv 6 gets a result for each key instead. */
  deleteMany(keys: string[]): Promise<boolean>;
  async deleteMany(keys: string[]): Promise<boolean | boolean[]> {
    const deleted = await this.#deleteEach(keys);
    return this.#underKeyv6 ? deleted : deleted.every(Boolean);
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

  async #read<Value>(key: string): Promise<Value | undefined> {
    const entries = this.#entries;
    const place = entries.placeOf(key);
    return (await this.#order.read(place.name, () => entries.read(place))) as Value | undefined;
  }

  #deleteEach(keys: string[]): Promise<boolean[]> {
    return this.#writeEach(keys, (key) => this.#write(key, (entries, place) => entries.delete(place)));
  }

  /** Keyv 5 reports a write that rejects. Keyv 6 would fail every key of the call, and reject if nobody listens. */
  #writeEach<Item>(items: Item[], work: (item: Item) => Promise<boolean>): Promise<boolean[]> {
    return this.#underKeyv6 ? this.#tryEach(items, work, false) : forEach(items, work);
  }

  async #tryEach<Item, Result>(items: Item[], work: (item: Item) => Promise<Result>, ifFailed: Result) {
    let failure: unknown;
    const failed = (error: unknown) => {
      failure ??= error;
      return ifFailed;
    };
    const results = await forEach(items, (item) => work(item).catch(failed));
    if (failure) this.#report(failure);
    return results;
  }

  #report(error: unknown): void {
    try {
      this.emit('error', error);
    } catch {
      // Nobody listens, here or on Keyv 6.
      this.client.emit('lost', error as Error);
    }
  }

  #write(key: string, work: (entries: Entries, place: Place) => Promise<boolean>): Promise<boolean> {
    const entries = this.#entries;
    const place = entries.placeOf(key);
    return this.#order.write(place.name, () => work(entries, place));
  }
}

/** A few hundred at a time, so that a long list does not run into the client's deadline. */
function forEach<Item, Result>(items: Item[], work: (item: Item) => Promise<Result>) {
  const results = gatherInOrder<Item, Result>(items, (item, resolve, reject) =>
    work(item).then(resolve, reject),
  );
  return results as Promise<Result[]>;
}
