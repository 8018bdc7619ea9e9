import { connect } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { parseEndpoint } from '../../src/common/endpoint.js';
import { ignore, messageOf } from '../../src/common/errors.js';
import { type Logger, silentLogger } from '../../src/common/log.js';
import { percentDecode } from '../../src/common/percent.js';
import type { Services } from '../../src/lookups/reads/services.js';
import { authenticate, EventSocket, inTime } from './event-socket.js';
import { SlotRegistry, UNNAMED_SWITCH } from './slot-registry.js';

const RECONNECT_MS = 500;
const PING_MS = 5000;
/** Catching up now and then also covers a release that failed, and an event that FreeSWITCH dropped. */
const CATCH_UP_MS = 30_000;
const MAX_RELEASES_IN_FLIGHT = 10_000;

/** The FreeSWITCH to watch, and where its slots are kept. */
export interface HangupWatcherOptions {
  /** mod_event_socket's `host:port`. */
  address: string;
  /** mod_event_socket's password. */
  password: string;
  /** Has the client whose servers hold the slots. */
  services: Services;
  /** A pino logger fits. Left out, nothing is logged. */
  log?: Logger;
}

/**
 * Listens on a switch's inbound event socket, and releases the slots of each call that ends. It connects at once, and
 * again after any failure. The agent needs `noteSlots: true`.
 *
 * @example
 * const watcher = new HangupWatcher({ address: '127.0.0.1:8021', password: secret, services: { client } });
 * await watcher.stop();
 */
export class HangupWatcher {
  /** True while it is logged in, and has caught up with the calls that ended before. */
  connected = false;
  readonly #options: HangupWatcherOptions;
  readonly #log: Logger;
  readonly #stopping = new AbortController();
  readonly #running: Promise<void>;
  #releasing = 0;

  constructor(options: HangupWatcherOptions) {
    this.#options = options;
    this.#log = options.log ?? silentLogger;
    this.#running = this.#keepWatching();
  }

  /** Disconnects for good. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#running;
  }

  async #keepWatching(): Promise<void> {
    const { signal } = this.#stopping;
    while (!signal.aborted) {
      await this.#watch().catch((error) => {
        const fields = { address: this.#options.address, error: messageOf(error) };
        if (!signal.aborted) this.#log.error(fields, 'no event socket to FreeSWITCH; retrying');
      });
      await sleep(RECONNECT_MS, undefined, { signal }).catch(ignore);
    }
  }

  /** Runs for the life of one connection, and always ends by throwing why. */
  async #watch(): Promise<never> {
    const { address, password } = this.#options;
    let switchName = '';
    const tcp = connect({ ...parseEndpoint(address, 8021), noDelay: true });
    const closed = new AbortController();
    tcp.on('close', () => closed.abort());
    const socket = new EventSocket(tcp, (event) => {
      if (event['event-name'] !== 'CHANNEL_DESTROY') return;
      const callId = percentDecode(event['unique-id'] ?? '').toString();
      void this.#release(switchName, callId);
      // Only here, and not in the catch-up: an unnamed call that this switch does not know may be another's.
      void this.#release(UNNAMED_SWITCH, callId);
    });
    const hangUp = () => socket.destroy();
    const ask = async (command: string) => (await inTime(socket.send([command])))[0]?.body.trim() ?? '';

    this.#stopping.signal.addEventListener('abort', hangUp);
    try {
      await authenticate(socket, password);
      switchName = Buffer.from(await ask('api switchname'), 'latin1').toString();
      // Subscribing comes first, so that no call ends unseen between the two.
      await ask('event plain CHANNEL_DESTROY');
      for (let catchUpAt = 0; ; await sleep(PING_MS, undefined, closed).catch(ignore)) {
        await ask('api switchname');
        if (performance.now() < catchUpAt) continue;
        await this.#catchUp(
          switchName,
          async (callId) => (await ask(`api uuid_exists ${callId}`)) === 'false',
        );
        catchUpAt = performance.now() + CATCH_UP_MS;
        if (!this.connected) this.#log.info({ address, switchName }, 'watching FreeSWITCH for hangups');
        this.connected = true;
      }
    } finally {
      this.connected = false;
      this.#stopping.signal.removeEventListener('abort', hangUp);
      hangUp();
    }
  }

  async #catchUp(switchName: string, hasEnded: (callId: string) => Promise<boolean>): Promise<void> {
    for (const callId of await new SlotRegistry(this.#options.services.client, switchName).calls()) {
      // An id that cannot be put into a command is left to expire.
      if (/^[!-~]+$/.test(callId) && (await hasEnded(callId))) await this.#release(switchName, callId);
    }
  }

  async #release(switchName: string, callId: string): Promise<void> {
    if (this.#releasing >= MAX_RELEASES_IN_FLIGHT) return;
    this.#releasing++;
    await new SlotRegistry(this.#options.services.client, switchName).releaseAll(callId).catch((error) => {
      this.#log.warn({ callId, error: messageOf(error) }, "cannot release a call's slots yet");
    });
    this.#releasing--;
  }
}
