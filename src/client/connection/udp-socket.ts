import type { Socket } from 'node:dgram';
import { dgram, dns } from '../../common/builtins.js';
import { type CodeName, MemcachedError, messageOf } from '../../common/errors.js';
import { clearTimeout, performance, setImmediate, setTimeout } from '../../common/timers.js';
import type { ConnectionOwner } from './connection.js';

const MAX_UNSENT_BYTES = 64 * 1024 * 1024;
/** Nothing tells a sender that a name has moved, so it is looked up again this often. */
const LIFETIME_MS = 60_000;

export type UdpOwner = Pick<ConnectionOwner, 'address' | 'config' | 'counters'>;

interface Unsent {
  datagram: Buffer;
  queuedAt: number;
  resolve(): void;
  reject(error: MemcachedError): void;
}

/** One connected UDP socket, and the datagrams that the system has not taken yet. It is never reopened. */
export class UdpSocket {
  /** Whether the host has said that datagrams do not arrive. */
  bounced = false;
  readonly #owner: UdpOwner;
  readonly #onLost: (error: MemcachedError) => void;
  readonly #openedAt = performance.now();
  readonly #unsent = new Set<Unsent>();
  #unsentBytes = 0;
  #socket: Socket | undefined;
  #connected = false;
  #ended = false;
  #timer: NodeJS.Timeout | undefined;
  #drained: Promise<void> | undefined;
  #onDrained: (() => void) | undefined;

  /** `turn` chooses among the addresses of the server's name. */
  constructor(owner: UdpOwner, turn: number, onLost: (error: MemcachedError) => void) {
    this.#owner = owner;
    this.#onLost = onLost;
    owner.counters.connects++;
    this.#open(turn).catch((error) => this.#end(this.#failure(error)));
  }

  /** One that still has datagrams stays in use, so that they keep their order and their limit. */
  get usable(): boolean {
    if (this.#unsent.size > 0) return true;
    const lifetimeMs = this.bounced ? this.#owner.config.retryMs : LIFETIME_MS;
    return !this.#ended && performance.now() - this.#openedAt < lifetimeMs;
  }

  get pending(): number {
    return this.#unsent.size;
  }

  /** Resolves once the system has taken the datagram. */
  send(datagram: Buffer): Promise<void> {
    const refusal = this.#overload(datagram);
    if (refusal) {
      this.#owner.counters.errors++;
      return Promise.reject(this.#error('MEMORY_ALLOCATION_FAILURE', refusal));
    }
    return new Promise((resolve, reject) => {
      const unsent = { datagram, queuedAt: performance.now(), resolve, reject };
      this.#unsent.add(unsent);
      this.#unsentBytes += datagram.length;
      this.#timer ??= setTimeout(this.#onTimer, this.#owner.config.timeoutMs).unref();
      if (this.#connected) this.#write(unsent);
    });
  }

  /** Closes the socket once its datagrams have left or timed out. */
  async close(): Promise<void> {
    if (this.#unsent.size > 0) {
      this.#drained ??= new Promise<void>((resolve) => (this.#onDrained = resolve));
      await this.#drained;
    }
    this.#end(this.#error('CONNECTION_FAILURE', 'the client is closed'));
  }

  async #open(turn: number): Promise<void> {
    const { host, port } = this.#owner.address;
    const found = await dns().promises.lookup(host, { all: true });
    if (this.#ended) return;
    // memcached listens on 127.0.0.1 far more often than on ::1, and no handshake shows which.
    found.sort((one, other) => one.family - other.family);
    const { address, family } = found[turn % found.length] as (typeof found)[number];
    const socket = dgram()
      .createSocket(family === 6 ? 'udp6' : 'udp4')
      .unref();
    this.#socket = socket;
    socket.on('error', (error) => (this.#connected ? this.#bounce(error) : this.#end(this.#failure(error))));
    socket.once('connect', () => {
      this.#connected = true;
      for (const unsent of this.#unsent) this.#write(unsent);
    });
    socket.connect(port, address);
  }

  #overload(datagram: Buffer): string | undefined {
    const { maxPending } = this.#owner.config;
    if (this.#unsent.size >= maxPending) return `${maxPending} commands are waiting already (maxPending)`;
    if (this.#unsentBytes + datagram.length > MAX_UNSENT_BYTES)
      return `${MAX_UNSENT_BYTES} bytes are waiting to be sent already`;
    return undefined;
  }

  #write(unsent: Unsent): void {
    this.#socket?.send(unsent.datagram, (error: NodeJS.ErrnoException | null) => {
      if (!this.#unsent.delete(unsent)) return;
      this.#unsentBytes -= unsent.datagram.length;
      const { counters } = this.#owner;
      if (!error) counters.replied(performance.now() - unsent.queuedAt);
      // An earlier datagram's ICMP error comes to a send or to the socket, by chance. Callers see the same either way.
      else if (error.code === 'ECONNREFUSED') this.#bounce(error);
      else {
        counters.errors++;
        unsent.reject(this.#failure(error));
      }
      unsent.resolve();
      if (this.#unsent.size === 0) this.#onDrained?.();
    });
  }

  #bounce(error: NodeJS.ErrnoException): void {
    this.bounced = true;
    this.#owner.counters.errors++;
    const hint = error.code === 'ECONNREFUSED' ? '; does memcached run with -U and this port?' : '';
    this.#onLost(this.#error('CONNECTION_FAILURE', `a datagram was lost: ${messageOf(error)}${hint}`, error));
  }

  // Timers run before I/O is polled. If this process was busy, the name's address may be waiting unread.
  readonly #onTimer = (): void => void setImmediate(this.#checkDeadline);

  readonly #checkDeadline = (): void => {
    this.#timer = undefined;
    const [oldest] = this.#unsent;
    if (!oldest) return;
    const { timeoutMs } = this.#owner.config;
    const left = oldest.queuedAt + timeoutMs - performance.now();
    if (left > 0) this.#timer = setTimeout(this.#onTimer, left).unref();
    else this.#end(this.#error('TIMEOUT', `not sent within ${timeoutMs} ms`));
  };

  #end(error: MemcachedError): void {
    if (this.#ended) return;
    this.#ended = true;
    clearTimeout(this.#timer);
    this.#socket?.close();
    const { counters } = this.#owner;
    counters.errors += this.#unsent.size;
    if (error.codeName === 'TIMEOUT') counters.timeouts += this.#unsent.size;
    for (const { reject } of this.#unsent) reject(error);
    this.#unsent.clear();
    this.#onDrained?.();
  }

  #failure(error: NodeJS.ErrnoException): MemcachedError {
    const codeName = error.syscall === 'getaddrinfo' ? 'HOST_LOOKUP_FAILURE' : 'CONNECTION_FAILURE';
    return this.#error(codeName, messageOf(error), error);
  }

  #error(codeName: CodeName, reason: string, cause?: unknown): MemcachedError {
    return new MemcachedError(codeName, reason, { server: this.#owner.address.name, cause });
  }
}
