import session, { type SessionData } from 'express-session';
import { Client } from '../../src/client/client.js';
import { type ClientOrOptions, useClient } from '../../src/client/client-or-options.js';
import { encodeValue } from '../../src/client/codecs/index.js';
import { invalid } from '../../src/client/commands/arguments.js';
import type { Ttl } from '../../src/client/commands/expiry.js';
import type { CacheOptions } from '../../src/client/options/cache.js';

/** How sessions are named, and how long they last. */
export interface SessionStoreOptions {
  /** Put before each session's id, after the client's namespace. Defaults to `sess:`. */
  prefix?: string;
  /** Seconds that an unused session lasts if its cookie has no expiry. Defaults to a day. */
  ttl?: number;
}

type Callback<T = void> = (error: unknown, result?: T) => void;

const DAY_SECONDS = 24 * 3600;

/**
 * A store for express-session. PostgreSQL does not invalidate it.
 *
 * @example
 * app.use(session({ secret, store: new SessionStore({ servers: ['127.0.0.1:11211'], prefix: 'shop:' }) }));
 */
export class SessionStore extends session.Store {
  /** The client that was given, or the one made from the options. */
  readonly client: Client;
  readonly #close: () => Promise<void>;
  readonly #prefix: string;
  readonly #ttl: number;
  /** The ids under which a session has been in memcached. Its cookie is a key too, since a shallow copy shares that. */
  readonly #storedAs = new WeakMap<object, Set<string>>();

  constructor(
    clientOrOptions: Client | string | (CacheOptions & SessionStoreOptions) = {},
    options: SessionStoreOptions = {},
  ) {
    super();
    const [forClient, own] = splitOptions(clientOrOptions);
    const { prefix = own.prefix ?? 'sess:', ttl = own.ttl ?? DAY_SECONDS, ...others } = options;
    const [unknown] = Object.keys(others);
    if (unknown) throw invalid(`unknown option ${unknown}; there are prefix and ttl`);
    if (typeof prefix !== 'string') throw invalid('prefix must be a string');
    if (!(typeof ttl === 'number' && ttl > 0)) throw invalid('ttl must be a number of seconds above 0');
    this.#prefix = prefix;
    this.#ttl = ttl;
    ({ client: this.client, close: this.#close } = useClient(forClient));
  }

  /** Gives the session, or null if there is none. */
  override get(id: string, callback: Callback<SessionData | null>): void {
    this.#run(callback, async () => {
      const stored = await this.client.getValue<SessionData>(this.#prefix + id, { codec: 'json' });
      // express-session fails the request on anything without a cookie, and would until the item expired.
      return stored?.cookie ? this.#remember(id, stored) : null;
    });
  }

  /** express-session calls it to make a request's session out of what `get` gave. */
  override createSession(
    ...[request, data]: Parameters<session.Store['createSession']>
  ): ReturnType<session.Store['createSession']> {
    const wasStored = this.#wasStored(request.sessionID, data);
    const made = super.createSession(request, data);
    return wasStored ? this.#remember(request.sessionID, made) : made;
  }

  /**
   * Stores the session until its cookie expires, or else for `ttl`. One that was stored before is only replaced, so
   * that a slow request cannot undo a logout.
   */
  override set(id: string, data: SessionData, callback?: Callback): void {
    this.#run(callback, async () => {
      const key = this.#prefix + id;
      const { value, flags } = encodeValue('json', data, this.client.config.compressAbove);
      const options = { flags, ttl: this.#ttlOf(data) };
      if (this.#wasStored(id, data)) await this.client.replace(key, value, options);
      else await this.client.set(key, value, { ...options, mode: 'overwrite' });
      this.#remember(id, data);
    });
  }

  /** Sets only the expiry, so that it neither undoes another request's change nor revives a destroyed session. */
  override touch(id: string, data: SessionData, callback?: Callback): void {
    this.#run(callback, async () => void (await this.client.touch(this.#prefix + id, this.#ttlOf(data))));
  }

  /** Deletes the session. */
  override destroy(id: string, callback?: Callback): void {
    this.#run(callback, async () => void (await this.client.delete(this.#prefix + id)));
  }

  /** Closes the client if this store made it. */
  close(): Promise<void> {
    return this.#close();
  }

  #remember<Data extends SessionData>(id: string, data: Data): Data {
    for (const part of [data, data.cookie])
      if (part && typeof part === 'object')
        this.#storedAs.set(part, (this.#storedAs.get(part) ?? new Set<string>()).add(id));
    return data;
  }

  #wasStored(id: string, data: SessionData): boolean {
    return [data, data.cookie].some((part) => this.#storedAs.get(part)?.has(id));
  }

  #ttlOf({ cookie }: SessionData): Ttl {
    // It is a string in a session that has been through JSON.
    if (cookie?.expires) return new Date(cookie.expires);
    return typeof cookie?.maxAge === 'number' ? new Date(Date.now() + cookie.maxAge) : this.#ttl;
  }

  #run<T>(callback: Callback<T> | undefined, work: () => Promise<T>): void {
    work().then(
      (result) => callback?.(null, result),
      (error) => (callback ? callback(error) : this.client.emit('lost', error)),
    );
  }
}

function splitOptions(
  given: Client | string | (CacheOptions & SessionStoreOptions),
): [ClientOrOptions, SessionStoreOptions] {
  if (given instanceof Client || typeof given === 'string') return [given, {}];
  const { prefix, ttl, ...forClient } = given;
  return [forClient, { prefix, ttl }];
}
