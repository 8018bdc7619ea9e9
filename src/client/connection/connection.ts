import type { Socket } from 'node:net';
import { type CodeName, MemcachedError, messageOf } from '../../common/errors.js';
import { ReadBuffer } from '../../common/read-buffer.js';
import { clearTimeout, nextTick, performance, setImmediate, setTimeout } from '../../common/timers.js';
import type { CacheConfig } from '../options/cache.js';
import type { ServerAddress } from '../placement/address.js';
import { protocols } from '../protocol/index.js';
import { isMarker } from '../protocol/markers.js';
import {
  type Command,
  INCOMPLETE,
  type Item,
  type Protocol,
  protocolError,
  Refusal,
  type ReplyTo,
  TAGS,
} from '../protocol/protocol.js';
import type { Counters } from './counters.js';
import { dial } from './dial.js';
import { Sender } from './sender.js';
import { Slicing } from './slicing.js';
import { isTraced, trace } from './tracing.js';

const READ_BYTES = 64 * 1024;
const MAX_UNSENT_BYTES = 256 * 1024 * 1024;
/** A deadline that is found this far past shows that this process has been busy. */
const STALL_MS = 50;

/** The commands of one tick. They leave together, so they share a clock reading. */
interface Batch {
  sentAt: number;
}

interface Pending {
  command: Command;
  resolve(reply: unknown): void;
  reject(error: MemcachedError): void;
  tag: number;
  batch: Batch;
  next: Pending | undefined;
}

/** How many commands it counts as, in the metrics and against `maxPending`. */
const weightOf = (command: Command) =>
  command.verb === 'getMany' && command.texts ? command.keys.length : 1;

const isRelayed = (command?: Command) => command?.verb === 'read' && command.relayed;

export interface ConnectionOwner {
  readonly address: ServerAddress;
  readonly config: CacheConfig;
  readonly counters: Counters;
  /** Called once, when a fault has ended the connection and failed the commands on it. */
  connectionFailed(error: MemcachedError, everAnswered: boolean): void;
}

/**
 * One socket and its pipeline. It is never reopened: a timeout or a reply out of step ends it, which is why a
 * late reply cannot reach another caller, and a CAS token kept with its connection cannot outlive the server.
 */
export class Connection {
  readonly #owner: ConnectionOwner;
  readonly #protocol: Protocol;
  readonly #socket: Socket;
  readonly #input = new ReadBuffer();
  readonly #sender: Sender;
  readonly #slicing = new Slicing();
  #first: Pending | undefined;
  #last: Pending | undefined;
  #pending = 0;
  #nextTag = 0;
  #batch: Batch | undefined;
  #timer: NodeJS.Timeout | undefined;
  #everAnswered = false;
  #authenticating = false;
  #excused = false;
  #ended: MemcachedError | undefined;
  #drained: Promise<void> | undefined;
  #onDrained: (() => void) | undefined;

  constructor(owner: ConnectionOwner, protocol: Protocol = protocols[owner.config.protocol]) {
    this.#owner = owner;
    this.#protocol = protocol;
    owner.counters.connects++;
    this.#socket = dial(owner.address, owner.config, {
      buffer: () => this.#input.room(READ_BYTES),
      callback: (size) => this.#receive(size),
    });
    this.#sender = new Sender(this.#socket, owner.config.tls !== undefined);
    this.#socket.on('error', (error: NodeJS.ErrnoException) => {
      const codeName = error.syscall === 'getaddrinfo' ? 'HOST_LOOKUP_FAILURE' : 'CONNECTION_FAILURE';
      this.#fail(this.#error(codeName, messageOf(error), error));
    });
    for (const event of ['end', 'close']) this.#socket.on(event, () => this.#closedByServer());
    const { username, password, connectTimeoutMs } = owner.config;
    if (connectTimeoutMs !== undefined) this.#limitConnecting(connectTimeoutMs);
    if (username !== undefined) this.#authenticate(username, password ?? '');
  }

  get address(): ServerAddress {
    return this.#owner.address;
  }

  get usable(): boolean {
    return this.#ended === undefined;
  }

  get pending(): number {
    return this.#pending;
  }

  send<C extends Command>(command: C): Promise<ReplyTo<C>> {
    return new Promise((resolve, reject) => this.submit(command, resolve, reject));
  }

  /** `send` without the promise, for callers that gather many replies. The callbacks must not throw. */
  submit<C extends Command>(
    command: C,
    resolve: (reply: ReplyTo<C>) => void,
    reject: (error: MemcachedError) => void,
  ): void {
    if (!isTraced()) this.#enqueue(command, resolve, reject);
    else {
      const send = () =>
        new Promise<ReplyTo<C>>((replied, failed) => this.#enqueue(command, replied, failed));
      trace(this.#owner.address.name, command, send).then(resolve, reject);
    }
  }

  /** Ends the connection once the commands on it are answered or have timed out. */
  async close(): Promise<void> {
    this.#drained ??= new Promise<void>((resolve) => (this.#onDrained = resolve));
    if (this.#first) await this.#drained;
    this.destroy();
  }

  /** Ends the connection now, and fails the commands on it. */
  destroy(): void {
    this.#end(this.#error('CONNECTION_FAILURE', 'the client is closed'));
  }

  #enqueue(command: Command, resolve: Pending['resolve'], reject: Pending['reject']): void {
    const refusal = this.#ended ?? this.#overload();
    if (refusal) {
      this.#owner.counters.errors += weightOf(command);
      reject(refusal);
      return;
    }
    const tag = this.#nextTag;
    this.#nextTag = (tag + 1) % TAGS;
    this.#protocol.encode(command, this.#sender.output, tag);
    this.#sender.endCommand();
    const pending: Pending = {
      command,
      resolve,
      reject,
      tag,
      batch: this.#batch ?? this.#openBatch(command),
      next: undefined,
    };
    if (this.#last) this.#last.next = pending;
    else this.#first = pending;
    this.#last = pending;
    this.#pending += weightOf(command);
  }

  #overload(): MemcachedError | undefined {
    const { maxPending } = this.#owner.config;
    if (this.#pending >= maxPending) {
      return this.#error(
        'MEMORY_ALLOCATION_FAILURE',
        `${maxPending} commands are waiting already (maxPending)`,
      );
    }
    if (this.#sender.unsentBytes > MAX_UNSENT_BYTES) {
      return this.#error(
        'MEMORY_ALLOCATION_FAILURE',
        `${MAX_UNSENT_BYTES} bytes are waiting to be sent already`,
      );
    }
    return undefined;
  }

  #limitConnecting(ms: number): void {
    const check = () => {
      if (this.#socket.connecting) this.#fail(this.#error('TIMEOUT', `not connected within ${ms} ms`));
    };
    setTimeout(() => setImmediate(check), ms).unref();
  }

  #closedByServer(): void {
    this.#handOut(Number.POSITIVE_INFINITY, performance.now());
    const mayBeProxy = !this.#everAnswered && this.#owner.config.protocol !== 'text';
    const hint = mayBeProxy ? '; if it is twemproxy, use protocol: text' : '';
    this.#fail(this.#error('CONNECTION_FAILURE', `the server closed the connection${hint}`));
  }

  #authenticate(username: string, password: string): void {
    const proceed = () => {
      this.#authenticating = false;
      this.#sender.flush();
    };
    this.#enqueue({ verb: 'auth', username, password }, proceed, (error) => this.#fail(error));
    this.#sender.flush();
    this.#authenticating = true;
  }

  #openBatch(command: Command): Batch {
    // With replies still to come, waiting for the end of this turn of the event loop gathers the commands that
    // other sockets' callbacks send. On an idle connection only a relay gains by waiting.
    if (this.#first || isRelayed(command)) setImmediate(this.#flush);
    else nextTick(this.#flush);
    this.#batch = { sentAt: Number.POSITIVE_INFINITY };
    return this.#batch;
  }

  readonly #flush = (): void => {
    if (this.#batch) this.#batch.sentAt = performance.now();
    this.#batch = undefined;
    if (!this.#authenticating) this.#sender.flush();
    if (this.#first) this.#timer ??= setTimeout(this.#onTimer, this.#owner.config.timeoutMs);
  };

  // Timers run before sockets are polled. If this process was busy, the replies may be waiting unread.
  readonly #onTimer = (): void => void setImmediate(this.#checkDeadline);

  readonly #checkDeadline = (): void => {
    this.#timer = undefined;
    if (!this.#first) return;
    const { timeoutMs } = this.#owner.config;
    const left = Math.min(timeoutMs, this.#first.batch.sentAt + timeoutMs - performance.now());
    if (left > 0) this.#timer = setTimeout(this.#onTimer, left);
    else if (left < -STALL_MS && !this.#everAnswered && !this.#excused) {
      // Connecting takes turns of the event loop, so the server may not even have been asked yet.
      this.#excused = true;
      this.#timer = setTimeout(this.#onTimer, timeoutMs);
    } else this.#fail(this.#error('TIMEOUT', `no reply within ${timeoutMs} ms`));
  };

  #receive(size: number): boolean {
    this.#input.end += size;
    const now = performance.now();
    const roundTripMs = Math.max(0, now - (this.#first?.batch.sentAt ?? now));
    const slice = this.#slicing.size(this.#pending, roundTripMs);
    this.#handOut(isRelayed(this.#first?.command) ? Number.POSITIVE_INFINITY : slice, now);
    return true;
  }

  /** Settles the replies that have arrived, for `slice` keys in each tick. */
  #handOut(slice: number, now: number): void {
    const input = this.#input;
    try {
      for (let count = 0; input.length > 0 && !this.#ended; ) {
        if (count >= slice) {
          this.#resumeAfterCallers(slice, now);
          return;
        }
        const pending = this.#first;
        if (!pending) throw protocolError('the server sent a reply that nobody asked for');
        const reply = this.#protocol.decode(pending.command, input, pending.tag);
        if (reply === INCOMPLETE) break;
        this.#first = pending.next;
        if (!pending.next) this.#last = undefined;
        this.#pending -= weightOf(pending.command);
        count += pending.command.verb === 'getMany' ? pending.command.keys.length : 1;
        this.#settle(pending, reply, now);
      }
    } catch (error) {
      const codeName = error instanceof MemcachedError ? error.codeName : 'PROTOCOL_ERROR';
      this.#fail(this.#error(codeName, messageOf(error)));
    }
    if (!this.#first) this.#onDrained?.();
  }

  #resumeAfterCallers(slice: number, now: number): void {
    const resume = () => {
      if (this.#batch) this.#flush();
      this.#handOut(slice, now);
    };
    // Asked for from a microtask, the next tick comes once every caller has run.
    void Promise.resolve().then(() => nextTick(resume));
  }

  #settle({ command, resolve, reject, batch }: Pending, reply: unknown, now: number): void {
    const { counters } = this.#owner;
    counters.replied(Math.max(0, now - batch.sentAt), weightOf(command));
    if (command.verb !== 'auth') this.#everAnswered = true;
    if (reply instanceof Refusal) {
      counters.errors++;
      reject(this.#error(reply.codeName, reply.reason));
      return;
    }
    if (command.verb === 'get' || (command.verb === 'read' && !command.uncounted)) {
      if (reply === undefined || (command.verb === 'read' && isMarker((reply as Item).flags)))
        counters.misses++;
      else counters.hits++;
    } else if (command.verb === 'getMany' && !command.uncounted) {
      for (const value of reply as unknown[]) {
        if (value === undefined) counters.misses++;
        // An empty text is asked for again, and counted then.
        else if (value !== '' || !command.texts) counters.hits++;
      }
    }
    resolve(reply);
  }

  #fail(error: MemcachedError): void {
    if (this.#ended) return;
    // memcached closes idle connections when told to (idle_timeout); that says nothing of its health.
    const harmless = this.#everAnswered && !this.#first;
    this.#end(error);
    if (!harmless) this.#owner.connectionFailed(error, this.#everAnswered);
  }

  #end(error: MemcachedError): void {
    if (this.#ended) return;
    this.#ended = error;
    clearTimeout(this.#timer);
    this.#socket.destroy();
    const { counters } = this.#owner;
    counters.errors += this.#pending;
    if (error.codeName === 'TIMEOUT') counters.timeouts += this.#pending;
    let pending = this.#first;
    this.#first = this.#last = undefined;
    this.#pending = 0;
    for (; pending; pending = pending.next) pending.reject(error);
    this.#onDrained?.();
  }

  #error(codeName: CodeName, reason: string, cause?: unknown): MemcachedError {
    return new MemcachedError(codeName, reason, { server: this.#owner.address.name, cause });
  }
}
