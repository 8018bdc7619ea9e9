import pg from 'pg';
import { ignore } from '../../../src/common/errors.js';
import { InFlight } from '../../../src/common/in-flight.js';
import type { PostgresConfig } from '../../../src/config/schema.js';
import { clientConfig, hostsOf } from '../connection/session.js';
import { answer, settle } from './answer.js';
import { CachingClient } from './pool-client.js';
import type { QueryCache } from './query-cache.js';
import { configOf, toRequest } from './statements.js';

/** A `pg.Pool` on `postgres.url`. With no cache, it is a plain one. */
export class CachingPool extends pg.Pool {
  readonly #cache: QueryCache | undefined;
  readonly #clients: Set<CachingClient>;
  /** Those that are with the cache. They hold no connection, so pg's pool would end without them. */
  readonly #reads = new InFlight();
  #isEnding = false;

  constructor({ url }: PostgresConfig, max: number | undefined, cache: QueryCache | undefined) {
    const clients = new Set<CachingClient>();
    const construct = () => {
      const config = { ...clientConfig(currentHost(url), 'pool', 0), connectionTimeoutMillis: 0 };
      if (!cache) return new pg.Client(config);
      const client = new CachingClient(config, cache);
      clients.add(client.once('end', () => clients.delete(client)));
      return client;
    };
    super({ max, Client: new Proxy(pg.Client, { construct }) });
    [this.#cache, this.#clients] = [cache, clients];
    // An idle connection that breaks is dropped, and with no listener it would end the process too.
    this.on('error', ignore);
  }

  /** A hit needs no connection, so long as it would have made no difference which one it got. */
  override query = ((...parts: unknown[]) => {
    const cache = this.#cache;
    const config = cache && configOf(parts);
    const known = typeof config?.text === 'string' ? cache?.learner.queries.get(config.text) : undefined;
    const request = config && known?.learnt && this.#isUniform() ? toRequest(config) : undefined;
    if (!cache || !known || !request) return Reflect.apply(pg.Pool.prototype.query, this, parts);
    cache.learner.use(known.text, true);
    const load = () => this.#withClient((client) => client.load(request, known));
    const direct = () => this.#withClient((client) => client.run(request, known));
    return settle(
      this.#reads.add(answer(cache, known, request, pg.types, load, direct)),
      parts.find((part) => typeof part === 'function'),
    );
  }) as pg.Pool['query'];

  override end = ((callback?: () => void) => {
    const endNow = () => Reflect.apply(pg.Pool.prototype.end, this, [callback]);
    this.#isEnding = true;
    return this.#reads.isEmpty ? endNow() : this.#reads.drained().then(endNow);
  }) as pg.Pool['end'];

  #isUniform(): boolean {
    if (this.#isEnding) return false;
    // A listener may set up each new session.
    if (this.#clients.size === 0) return this.listenerCount('connect') + this.listenerCount('acquire') === 0;
    for (const client of this.#clients)
      if (client.hasOwnParsers || client.fingerprint !== this.#cache?.learner.fingerprint) return false;
    return true;
  }

  async #withClient<T>(use: (client: CachingClient) => Promise<T>): Promise<T> {
    const client = (await this.connect()).on('error', ignore);
    let failure: Error | undefined;
    try {
      return await use(client as pg.ClientBase as CachingClient);
    } catch (error) {
      failure = error as Error;
      throw error;
    } finally {
      client.off('error', ignore).release(failure);
    }
  }
}

/** Of several, the primary as it was last seen. */
function currentHost(url: string): string {
  const hosts = hostsOf(url);
  void hosts?.survey();
  return hosts ? ((hosts.latest?.best('primary') ?? hosts.hosts[0])?.url ?? url) : url;
}
