import { Connection } from '../../src/client/connection/connection.js';
import { Counters } from '../../src/client/connection/counters.js';
import { type CacheConfig, cacheOptions } from '../../src/client/options/cache.js';
import type { ServerAddress } from '../../src/client/placement/address.js';
import { ignore, MemcachedError } from '../../src/common/errors.js';
import { performance } from '../../src/common/timers.js';
import type { KestrelConfig } from './options.js';
import { isUnavailable, kestrel } from './protocol.js';

/**
 * One server's connections. Puts share one. A read borrows one for itself, because a wait holds up the commands
 * behind it, and because the server knows an open item only by its connection.
 */
export class QueueServer {
  readonly #config: KestrelConfig;
  readonly #writerConfig: CacheConfig;
  readonly #readerConfig: CacheConfig;
  readonly #counters = new Counters();
  readonly #borrowed = new Set<Connection>();
  readonly #idle: Connection[] = [];
  #writer: Connection | undefined;
  #downUntil = 0;
  #drainingUntil = 0;

  constructor(
    readonly address: ServerAddress,
    config: KestrelConfig,
    longestWaitMs: number,
  ) {
    const { timeoutMs, connectTimeoutMs } = config;
    this.#config = config;
    this.#writerConfig = cacheOptions.read({ protocol: 'text', timeoutMs, connectTimeoutMs }, ignore);
    this.#readerConfig = { ...this.#writerConfig, timeoutMs: timeoutMs + longestWaitMs };
  }

  get up(): boolean {
    return performance.now() >= this.#downUntil;
  }

  /** A server that is draining must still be read, so it does not count as down. */
  get takesPuts(): boolean {
    return this.up && performance.now() >= this.#drainingUntil;
  }

  markDown(): void {
    this.#downUntil = performance.now() + this.#config.retryMs;
  }

  writer(): Connection {
    if (!this.#writer?.usable) this.#writer = this.#connect(this.#writerConfig);
    return this.#writer;
  }

  borrow(): Connection {
    const { maxReaders } = this.#config;
    if (this.#borrowed.size >= maxReaders) {
      const reason = `${maxReaders} reads and open items are on ${this.address.name} already (maxReaders)`;
      throw new MemcachedError('MEMORY_ALLOCATION_FAILURE', reason);
    }
    let connection = this.#idle.pop();
    while (connection && !connection.usable) connection = this.#idle.pop();
    connection ??= this.#connect(this.#readerConfig);
    this.#borrowed.add(connection);
    return connection;
  }

  /** The connection must hold no open item, or have been ended. */
  giveBack(connection: Connection): void {
    this.#borrowed.delete(connection);
    if (connection.usable) this.#idle.push(connection);
  }

  async close(): Promise<void> {
    await Promise.all([this.#writer, ...this.#idle, ...this.#borrowed].map((each) => each?.close()));
  }

  #connect(config: CacheConfig): Connection {
    const connectionFailed = (error: MemcachedError) => {
      if (isUnavailable(error)) this.#drainingUntil = performance.now() + this.#config.retryMs;
      else this.markDown();
    };
    return new Connection(
      { address: this.address, config, counters: this.#counters, connectionFailed },
      kestrel,
    );
  }
}
