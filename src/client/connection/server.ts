import type { ByteString } from '../../common/bytes.js';
import { ignore, MemcachedError } from '../../common/errors.js';
import { clearTimeout, setTimeout } from '../../common/timers.js';
import type { CacheConfig } from '../options/cache.js';
import type { ServerAddress } from '../placement/address.js';
import { hashes } from '../placement/hashes.js';
import { Connection, type ConnectionOwner } from './connection.js';
import { Counters, type ServerMetrics } from './counters.js';
import { UdpSender } from './udp-sender.js';

const FIRST_PROBE_MS = 25;
/** Proxies answer this too, unlike `version`, and it does not count as a miss. */
export const PROBE = { verb: 'touch', key: 'mcdbridge:probe', expiry: 1 } as const;

/** One memcached: its connections, and whether it is worth trying. */
export class Server implements ConnectionOwner {
  readonly counters = new Counters();
  readonly #connections: (Connection | undefined)[] = [];
  readonly #onHealthChange: (server: Server, error?: MemcachedError) => void;
  #udp: UdpSender | undefined;
  #failures = 0;
  /** What commands fail with while the server is marked down. */
  #down: MemcachedError | undefined;
  #probeTimer: NodeJS.Timeout | undefined;
  #closed = false;

  constructor(
    readonly address: ServerAddress,
    readonly config: CacheConfig,
    onHealthChange: (server: Server, error?: MemcachedError) => void,
  ) {
    this.#onHealthChange = onHealthChange;
  }

  get name(): string {
    return this.address.name;
  }

  get up(): boolean {
    return this.#down === undefined;
  }

  /** A key always takes the same connection, so that commands on it keep their order. Throws while down. */
  connection(key: ByteString = ''): Connection {
    if (this.#closed)
      throw new MemcachedError('CONNECTION_FAILURE', 'the server has been removed', { server: this.name });
    if (this.#down) {
      this.counters.errors++;
      throw this.#down;
    }
    const { connections } = this.config;
    // The low bits already chose the server.
    return this.#open(connections === 1 ? 0 : (hashes.default(key) >>> 16) % connections);
  }

  /** No reply shows whether a datagram arrived, so this takes no part in marking the server down. */
  udp(onLost: (error: MemcachedError) => void): UdpSender {
    this.#udp ??= new UdpSender(this, onLost);
    return this.#udp;
  }

  connectionFailed(error: MemcachedError, everAnswered: boolean): void {
    if (this.#closed || this.#down) return;
    this.#failures = everAnswered ? 1 : this.#failures + 1;
    if (this.#failures < this.config.failureLimit) return;
    this.#markDown(error);
    this.#probeAfter(FIRST_PROBE_MS);
    this.#onHealthChange(this, error);
  }

  metrics(): ServerMetrics {
    const pending = [...this.#connections, this.#udp].reduce(
      (sum, connection) => sum + (connection?.pending ?? 0),
      0,
    );
    return { server: this.name, up: this.up, pending, ...this.counters.read() };
  }

  async close(): Promise<void> {
    this.#closed = true;
    clearTimeout(this.#probeTimer);
    await Promise.all([...this.#connections, this.#udp].map((connection) => connection?.close()));
  }

  #open(slot: number): Connection {
    const existing = this.#connections[slot];
    if (existing?.usable) return existing;
    const connection = new Connection(this);
    this.#connections[slot] = connection;
    return connection;
  }

  /** Keeps the code of the fault itself, which tells a caller more than "marked down" would. */
  #markDown(error: MemcachedError): void {
    this.#down = new MemcachedError(error.codeName, `marked down: ${error.reason}`, {
      server: this.name,
      cause: error,
    });
  }

  #probeAfter(ms: number): void {
    if (this.#closed) return;
    const recovered = () => {
      this.#down = undefined;
      this.#failures = 0;
      if (!this.#closed) this.#onHealthChange(this);
    };
    const failed = (error: MemcachedError) => {
      this.#markDown(error);
      this.#probeAfter(Math.min(2 * ms, this.config.retryMs));
    };
    // A proxy that refuses the probe is up. Only the server behind it that has this one key is down.
    const refused = (error: MemcachedError) =>
      error.codeName === 'SERVER_ERROR' ? recovered() : failed(error);
    const probe = () => void this.#open(0).send(PROBE).then(recovered, refused).catch(ignore);
    this.#probeTimer = setTimeout(probe, ms).unref();
  }
}
