import { startAgiAgent } from '../../adapters/asterisk/index.js';
import { HangupWatcher, startEslAgent } from '../../adapters/freeswitch/index.js';
import { startGateway } from '../../adapters/kamailio/index.js';
import { Invalidator, PostgresLookupSource, startSqlLink } from '../../adapters/postgres/index.js';
import { Client } from '../../src/client/client.js';
import type { Listener } from '../../src/common/listener.js';
import type { Logger } from '../../src/common/log.js';
import type { Config } from '../../src/config/schema.js';
import { Lookups } from '../../src/lookups/lookups.js';
import { startHttp } from './http.js';

/** Wires the parts together. */
export class Daemon {
  readonly client: Client;
  readonly lookups: Lookups | undefined;
  readonly #source: PostgresLookupSource | undefined;
  readonly #listeners = new Map<string, Listener>();
  #watchers: HangupWatcher[] = [];
  #invalidator: Invalidator | undefined;

  private constructor(
    readonly config: Config,
    readonly log: Logger,
  ) {
    this.client = new Client(config.cache);
    this.#source = config.postgres && new PostgresLookupSource(config.postgres);
    this.lookups = this.#source && new Lookups(this.client, this.#source, config.lookups);
    this.client.on('down', (server, error) =>
      log.error({ server, error: error.reason }, 'a memcached is down'),
    );
    this.client.on('up', (server) => log.info({ server }, 'a memcached is back'));
  }

  static async start(config: Config, log: Logger): Promise<Daemon> {
    const daemon = new Daemon(config, log);
    try {
      await daemon.#start();
      return daemon;
    } catch (error) {
      await daemon.stop();
      throw error;
    }
  }

  get addresses(): Record<string, string> {
    return Object.fromEntries([...this.#listeners].map(([name, { address }]) => [name, address]));
  }

  /** Actions in flight finish first. */
  async stop(): Promise<void> {
    await Promise.all(
      [...this.#listeners.values()].map((listener) => listener.close(this.config.limits.actionTimeoutMs)),
    );
    await Promise.all([this.#invalidator?.stop(), ...this.#watchers.map((watcher) => watcher.stop())]);
    await Promise.all([this.client.close(), this.#source?.close()]);
  }

  async #start(): Promise<void> {
    const { cache, postgres, listen, allow, limits, freeswitch, gateway } = this.config;
    const { log } = this;
    if (postgres) this.#invalidator = await Invalidator.start({ postgres, cache, log });
    this.#watchers = freeswitch.eventSockets.map(
      (socket) => new HangupWatcher({ ...socket, services: this, log }),
    );

    const shared = {
      allow,
      log,
      maxConnections: limits.connections,
      services: this,
      timeoutMs: limits.actionTimeoutMs,
    };
    const starters = {
      agi: (address: string) => startAgiAgent({ ...shared, address }),
      esl: (address: string) => startEslAgent({ ...shared, address, noteSlots: this.#watchers.length > 0 }),
      gateway: (address: string) => startGateway({ ...shared, ...gateway, address }),
      sql: (address: string) => startSqlLink({ ...shared, address, password: postgres?.linkPassword ?? '', tls: postgres?.linkTls }),
      http: (address: string) =>
        startHttp({ ...shared, address }, { '/healthz': () => ({ status: 200, body: 'ok\n' }) }),
    };
    for (const [name, start] of Object.entries(starters)) {
      const address = listen[name as keyof typeof starters];
      if (address !== undefined) this.#listeners.set(name, await start(address));
    }
  }
}
