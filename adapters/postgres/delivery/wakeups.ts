import { Socket } from 'node:net';
import pgListen from 'pg-listen';
import { within } from '../../../src/common/deadline.js';
import { ignore } from '../../../src/common/errors.js';
import { clientConfig } from '../connection/session.js';
import { withUntracedClient } from '../connection/untraced.js';
import { WAKE_CHANNEL } from '../formats/locks.js';

const CHECK_MS = 2000;

/** Hears the triggers' NOTIFY. It carries nothing, and a lost one costs only the time until the next poll. */
export class Wakeups {
  readonly #socket = new Socket();
  readonly #subscriber: pgListen.Subscriber;
  #rung = false;
  #wake: (() => void) | undefined;

  constructor(url: string, onLost: (error: Error) => void) {
    this.#subscriber = withUntracedClient(() =>
      pgListen.default(
        { ...clientConfig(url, 'listener', CHECK_MS), stream: () => this.#socket },
        // A limit of 1 turns pg-listen's reconnecting off. It could outlive close(), and the caller starts afresh.
        { retryLimit: 1, paranoidChecking: CHECK_MS, parse: String },
      ),
    );
    this.#subscriber.events.on('error', () => onLost(new Error('the LISTEN connection was lost')));
    this.#subscriber.notifications.on(WAKE_CHANNEL, () => this.ring());
  }

  async listen(): Promise<void> {
    // pg never settles a connect that is ended on its way.
    const closed = new Promise<never>((_, reject) =>
      this.#socket.once('close', () => reject(new Error('the LISTEN connection was closed'))),
    );
    await Promise.race([this.#subscriber.connect(), closed]);
    await this.#subscriber.listenTo(WAKE_CHANNEL);
  }

  ring(): void {
    this.#rung = true;
    this.#wake?.();
  }

  /** Resolves at the next wake-up or after `ms`; at once if one has come since the last wait. */
  async wait(ms: number): Promise<void> {
    if (!this.#rung) await within(ms, new Promise<void>((resolve) => (this.#wake = resolve)), ignore);
    this.#rung = false;
  }

  close(): void {
    this.#subscriber.close().catch(ignore);
    this.#socket.destroy();
  }
}
