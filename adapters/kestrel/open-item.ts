import { invalid } from '../../src/client/commands/arguments.js';
import type { Connection } from '../../src/client/connection/connection.js';
import { protocolError } from '../../src/client/protocol/protocol.js';
import { ignore, MemcachedError } from '../../src/common/errors.js';
import type { QueueServer } from './server.js';

/** An item that the server takes back if its connection ends before `confirm`. */
export interface OpenItem {
  /** The bytes that were put. */
  readonly value: Buffer;
  /** The queue that it came from. */
  readonly queue: string;
  /** `host:port`. */
  readonly server: string;
  /** Removes the item for good, with Kestrel's `/close`. Rejects if its connection was lost, or after `abort`. */
  confirm(): Promise<void>;
  /** Returns the item to its queue. It never rejects, and does nothing after `confirm`. */
  abort(): Promise<void>;
}

/** Keeps the connection that read the item until it is settled, and never uses another. */
export class HeldItem implements OpenItem {
  readonly server: string;
  readonly #lender: QueueServer;
  readonly #connection: Connection;
  #confirming: Promise<void> | undefined;
  #aborting: Promise<void> | undefined;

  constructor(
    readonly value: Buffer,
    readonly queue: string,
    lender: QueueServer,
    connection: Connection,
  ) {
    this.server = lender.address.name;
    this.#lender = lender;
    this.#connection = connection;
  }

  /** Once it is, the connection may hold someone else's item. */
  get settled(): boolean {
    return (this.#confirming ?? this.#aborting) !== undefined;
  }

  confirm(): Promise<void> {
    if (this.#aborting) return Promise.reject(invalid('the item was aborted, so it cannot be confirmed'));
    this.#confirming ??= this.#settle('close').catch((cause: MemcachedError) => {
      const reason = `an item of ${this.queue} was not confirmed, and may be delivered again: ${cause.reason}`;
      throw new MemcachedError(cause.codeName, reason, { server: this.server, cause });
    });
    return this.#confirming;
  }

  async abort(): Promise<void> {
    if (!this.settled) this.#aborting = this.#settle('abort').catch(ignore);
    await this.#aborting;
  }

  async #settle(option: 'close' | 'abort'): Promise<void> {
    try {
      const reply = await this.#connection.send({ verb: 'read', key: `${this.queue}/${option}` });
      if (reply) throw protocolError(`the server answered /${option} with an item`);
    } catch (error) {
      // Hanging up returns the item, if the server still holds it.
      this.#connection.destroy();
      throw error;
    } finally {
      this.#lender.giveBack(this.#connection);
    }
  }
}
