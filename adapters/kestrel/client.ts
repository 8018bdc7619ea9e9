import { checkValue, type Value } from '../../src/client/commands/arguments.js';
import { isServerFault, MemcachedError } from '../../src/common/errors.js';
import { sleep } from '../../src/common/timers.js';
import { HeldItem, type OpenItem } from './open-item.js';
import {
  type ConsumeOptions,
  checkCallOptions,
  type KestrelOptions,
  type PutOptions,
  parseOptions,
  type WaitOptions,
} from './options.js';
import { checkQueue, toKestrelExpiry } from './protocol.js';
import { type Found, QueueServers } from './servers.js';

/** Between a consumer's tries while no server answers. */
const RECONNECT_MS = 100;

const warn = (error: MemcachedError) => process.emitWarning(error.message, 'McdbridgeWarning');

/**
 * A client for Kestrel, and for the queue servers that speak its protocol. It connects on first use.
 *
 * @example
 * const kestrel = new KestrelClient({ servers: '127.0.0.1:22133' });
 * await kestrel.put('jobs', 'hello');
 * for await (const item of kestrel.consume('jobs')) console.log(item.value.toString());
 */
export class KestrelClient {
  readonly #servers: QueueServers;
  readonly #closed = new AbortController();
  readonly #reads = new Set<AbortController>();

  constructor(options: KestrelOptions = {}) {
    this.#servers = new QueueServers(parseOptions(options));
  }

  /**
   * Adds an item, a string as UTF-8. After a timeout or a lost connection, it may or may not have been added.
   *
   * @example
   * await kestrel.put('jobs', JSON.stringify({ id: 42 }), { ttl: 3600 });
   */
  async put(queue: string, value: Value, options: PutOptions = {}): Promise<void> {
    checkQueue(queue);
    checkCallOptions(options, ['ttl']);
    const expiry = toKestrelExpiry(options.ttl ?? 0);
    await this.#servers.put(
      { verb: 'store', mode: 'set', key: queue, value: checkValue(value), flags: 0, expiry },
      this.#closed.signal,
    );
  }

  /**
   * Removes the next item and gives it, or undefined if none comes within `waitMs`.
   *
   * @example
   * const job = await kestrel.take('jobs', { waitMs: 5000 });
   */
  async take(queue: string, options: WaitOptions = {}): Promise<Buffer | undefined> {
    // A plain `get` would lose the item that arrives as its wait is cancelled.
    const item = await this.open(queue, options);
    await item?.confirm();
    return item?.value;
  }

  /** Gives the next item and leaves it in the queue, or undefined if none comes within `waitMs`. */
  async peek(queue: string, options: WaitOptions = {}): Promise<Buffer | undefined> {
    const found = await this.#read(queue, 'peek', options);
    found?.server.giveBack(found.connection);
    return found?.value;
  }

  /**
   * Starts a reliable read: confirm or abort the item that it gives. Undefined if none comes within `waitMs`.
   *
   * @example
   * const item = await kestrel.open('jobs', { waitMs: 5000 });
   * if (item) await handle(item.value).then(() => item.confirm(), () => item.abort());
   */
  open(queue: string, options: WaitOptions = {}): Promise<OpenItem | undefined> {
    return this.#open(queue, options);
  }

  /**
   * Gives items until `signal` or `close` stops it, and outlasts failed servers. An item is confirmed when the loop
   * asks for the next. A `break` looks the same as a throw from here, so both return the item in hand to the
   * queue: call its `confirm` before a `break`.
   *
   * @example
   * for await (const item of kestrel.consume('jobs')) await handle(item.value);
   */
  async *consume(queue: string, options: ConsumeOptions = {}): AsyncGenerator<OpenItem, void, undefined> {
    checkQueue(queue);
    checkCallOptions(options, ['signal', 'onError']);
    const { signal, onError = warn } = options;
    for (;;) {
      const item = await this.#next(queue, signal, onError);
      if (!item) return;
      try {
        yield item;
        if (!item.settled) await item.confirm().catch(onError);
      } finally {
        await item.abort();
      }
    }
  }

  /** Ends waits and loops, lets the puts and confirms that were sent finish, and returns open items to their queues. */
  async close(): Promise<void> {
    this.#closed.abort(new MemcachedError('CONNECTION_FAILURE', 'the client is closed'));
    for (const read of this.#reads) read.abort(this.#closed.signal.reason);
    await this.#servers.close();
  }

  /** Waits through any outage. Undefined means that the loop was stopped. */
  async #next(
    queue: string,
    signal: AbortSignal | undefined,
    onError: (error: MemcachedError) => void,
  ): Promise<HeldItem | undefined> {
    for (let reported = false; ; ) {
      try {
        // After a failure, one read that does not wait shows whether the outage is over.
        const item = await this.#open(queue, { waitMs: reported ? 0 : Number.POSITIVE_INFINITY, signal });
        if (item) return item;
        reported = false;
      } catch (error) {
        if (signal?.aborted || this.#closed.signal.aborted) return undefined;
        if (!isServerFault(error)) throw error;
        if (!reported) await onError(error);
        reported = true;
        await sleep(RECONNECT_MS);
      }
    }
  }

  async #open(queue: string, options: WaitOptions): Promise<HeldItem | undefined> {
    const found = await this.#read(queue, 'open', options);
    return found && new HeldItem(found.value, queue, found.server, found.connection);
  }

  async #read(queue: string, option: 'open' | 'peek', options: WaitOptions): Promise<Found | undefined> {
    checkQueue(queue);
    checkCallOptions(options, ['waitMs', 'signal']);
    const { waitMs = 0, signal } = options;
    this.#closed.signal.throwIfAborted();
    signal?.throwIfAborted();
    const read = new AbortController();
    const cancel = () => read.abort(signal?.reason);
    signal?.addEventListener('abort', cancel);
    this.#reads.add(read);
    try {
      return await this.#servers.read(queue, option, waitMs, read.signal);
    } finally {
      this.#reads.delete(read);
      signal?.removeEventListener('abort', cancel);
    }
  }
}
