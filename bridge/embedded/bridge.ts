import type pg from 'pg';
import type { Client } from '../../src/client/client.js';
import type { Key } from '../../src/client/placement/keys.js';
import { within } from '../../src/common/deadline.js';
import { ignore, MemcachedError } from '../../src/common/errors.js';
import { InFlight } from '../../src/common/in-flight.js';
import { parseJson } from '../../src/common/json.js';
import { readValue } from '../../src/lookups/reads/services.js';
import type { ReadCounts } from '../../src/lookups/source/loader.js';
import type { BridgeCore } from '../core/core.js';
import type { QueryStats } from '../pool-reports.js';
import { ProgramPool } from './program-pool.js';

/** Counts since the bridge was opened. */
export interface BridgeStats {
  /** One for each lookup. `reason` says why it is passed over now. */
  lookups: (ReadCounts & { key: string; reason?: string })[];
  /** One for each query that `pool` keeps track of. */
  queries: QueryStats[];
  /** Reads of other texts: those seen only once, and those for which there was no room. */
  untracked: number;
}

/** mcdbridge inside a program. `openBridge` makes one. */
export class Bridge {
  /** The memcached client, which runs no lookup. It is the same object until `close`, which closes it. */
  readonly client: Client;
  readonly #core: BridgeCore;
  readonly #inFlight = new InFlight();
  readonly #isCaching: boolean;
  #pool: ProgramPool | undefined;
  #closing: Promise<void> | undefined;

  constructor(core: BridgeCore, client: Client, isCaching = true) {
    this.#isCaching = isCaching;
    this.#core = core;
    this.client = client;
  }

  /**
   * A `pg.Pool` on `postgres.url`, which caches the reads of `pool.tables`. `close` ends it.
   * @example await bridge.pool.query('select * from film where film_id = $1', [42]);
   */
  get pool(): pg.Pool {
    if (this.#closing && !this.#pool) throw new Error('the bridge is closed');
    this.#pool ??= new ProgramPool(this.#core, this.#isCaching);
    return this.#pool.pool;
  }

  /** Hits, misses and reasons, by lookup and by query. */
  stats(): BridgeStats {
    const { counts = [], trust } = this.#core.lookups ?? {};
    const reasonFor = (key: string) =>
      trust?.audit.doubts.find(({ patterns }) => patterns?.includes(key) ?? true)?.reason;
    return {
      lookups: [...counts].map(([key, own]) => ({ key, ...own, reason: reasonFor(key) })),
      queries: this.#pool?.queries ?? [],
      untracked: this.#pool?.cache?.learner.untracked ?? 0,
    };
  }

  /**
   * The key's value as text: from the cache, or else from its lookup's query. Undefined for no row. A key that no
   * lookup owns is only read from the cache.
   * @example await bridge.get('did:100'); // 'PJSIP/alice'
   */
  async get(key: Key): Promise<string | undefined> {
    const read = () =>
      this.#isCaching || this.#core.lookups?.match(key)
        ? readValue(this.#core, key)
        : Promise.resolve(undefined);
    return (await this.#whileOpen(read))?.toString();
  }

  /**
   * What `get` gives, parsed. A query with several columns gives JSON. `T` is not checked against the value.
   * A number that would lose digits, such as 9007199254740993, is given as a string.
   * @example const user = await bridge.getJson<{ name: string; team: string }>('user:42');
   */
  async getJson<T = unknown>(key: Key): Promise<T | undefined> {
    const text = await this.get(key);
    try {
      return text === undefined ? undefined : (parseJson(text) as T);
    } catch (cause) {
      const reason = `the value of ${JSON.stringify(key.toString())} is not JSON; read it with get()`;
      throw new MemcachedError('PARSE_ERROR', reason, { cause });
    }
  }

  /**
   * True once all that was committed before this call has been delivered, and false if `timeoutMs` passes first.
   * @example
   * await db.query('update users set name = $1', ['Ann']);
   * await bridge.settled();
   */
  settled(timeoutMs = 5000): Promise<boolean> {
    return this.#whileOpen(async () => {
      const [source, cache] = [this.#isCaching ? this.#core.source : undefined, this.#pool?.cache];
      const writes = cache?.writes ?? 0;
      // A test's next read then finds its query learnt.
      const [isSettled = true] = await Promise.all([
        source?.settled(timeoutMs),
        cache && within(timeoutMs, cache.learner.idle(), ignore),
      ]);
      if (isSettled) cache?.noteDelivered(writes);
      return isSettled;
    });
  }

  /** Lets the calls in flight finish, and then ends every connection and timer. It may be called again. */
  close(): Promise<void> {
    this.#closing ??= this.#inFlight
      .drained()
      .then(() => this.#pool?.close())
      .then(() => this.#core.stop());
    return this.#closing;
  }

  #whileOpen<T>(start: () => Promise<T>): Promise<T> {
    return this.#closing ? Promise.reject(new Error('the bridge is closed')) : this.#inFlight.add(start());
  }
}
