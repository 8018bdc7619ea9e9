import { HangupWatcher } from '../../adapters/freeswitch/index.js';
import { install } from '../../adapters/postgres/index.js';
import { SetupError } from '../../src/common/errors.js';
import { type Logger, processWarnings } from '../../src/common/log.js';
import type { Config } from '../../src/config/schema.js';
import type { Services } from '../../src/lookups/reads/services.js';
import { BridgeCore } from '../core/core.js';
import { Listeners } from './listeners.js';
import { Metrics } from './metrics.js';
import type { Observed } from './observer.js';
import { pagesFor } from './pages.js';

/**
 * Runs all that a config names: the invalidator, refreshes, listeners and hangup watchers.
 *
 * @example
 * const daemon = await Daemon.start(await loadConfig('mcdbridge.yaml'));
 * console.log(daemon.addresses);
 * await daemon.stop();
 */
export class Daemon implements Services, Observed {
  /** The counters behind `/metrics`. */
  readonly metrics: Metrics;
  readonly #core: BridgeCore;
  readonly #log: Logger;
  readonly #listeners: Listeners;
  #watchers: HangupWatcher[] = [];

  private constructor(core: BridgeCore, metrics: Metrics, log: Logger) {
    this.metrics = metrics;
    this.#core = core;
    this.#log = log;
    this.#listeners = new Listeners({ services: this, log, metrics, pages: pagesFor(this, metrics) });
  }

  /** What `mcdbridge run` does, less the signals. Rejects for a fault in the set-up, but waits out a store that is down. */
  static async start(written: Config, log: Logger = processWarnings): Promise<Daemon> {
    requireWork(written);
    const metrics = new Metrics();
    const core = await BridgeCore.create(written, {
      log,
      invalidate: true,
      invalidatorCallbacks: ({ lookups }) => ({
        onDelivered: metrics.onDelivered,
        onRetired: metrics.lookups.onRetired(lookups),
      }),
      onRefresh: metrics.onRefresh,
      onOpened: ({ lookups }) => metrics.lookups.follow(lookups),
      onClosing: ({ lookups }) => metrics.lookups.release(lookups),
    });
    const daemon = new Daemon(core, metrics, log);
    await core.start(written, {
      accept: (config) => daemon.#listeners.apply(config),
      async changed(config) {
        await daemon.#replaceWatchers(config.freeswitch.eventSockets);
        if (config.postgres) void warnOfDrift(config, log);
      },
      async stop() {
        await daemon.#listeners.close(core.config.limits.actionTimeoutMs);
        await daemon.#replaceWatchers([]);
      },
    });
    return daemon;
  }

  /** The config in force, with discovered servers as a fixed list. */
  get config(): Config {
    return this.#core.config;
  }

  /** The memcached client. A reload or a new list of servers replaces it, so read it afresh for each use. */
  get client() {
    return this.#core.client;
  }

  /** The lookups, which are replaced along with `client`. Undefined without `postgres`. */
  get lookups() {
    return this.#core.lookups;
  }

  /** What this daemon's invalidator is doing. Undefined without `postgres`. */
  get invalidatorState() {
    return this.#core.invalidatorState;
  }

  /** Why discovery has given no list of servers yet. Undefined once it has. */
  get discoveryOutage() {
    return this.#core.discoveryOutage;
  }

  /** The bound address of each listener, by its key under `listen`. */
  get addresses(): Record<string, string> {
    return this.#listeners.addresses;
  }

  /** Changes to a new config while running. If this rejects, the old config is still in force. */
  async reload(written: Config): Promise<void> {
    requireWork(written);
    await this.#core.reload(written);
  }

  /** Lets the actions in flight finish, and then closes every listener and connection. */
  stop(): Promise<void> {
    return this.#core.stop();
  }

  async #replaceWatchers(sockets: Config['freeswitch']['eventSockets']): Promise<void> {
    const retiring = this.#watchers;
    this.#watchers = sockets.map(
      (socket) => new HangupWatcher({ ...socket, services: this, log: this.#log }),
    );
    await Promise.all(retiring.map((watcher) => watcher.stop()));
  }
}

function requireWork({ postgres, listen, freeswitch }: Config): void {
  if (!postgres && !Object.values(listen).some(Boolean) && freeswitch.eventSockets.length === 0)
    throw new SetupError('the config gives the daemon nothing to do; name a listener, or postgres.url');
}

async function warnOfDrift(config: Config, log: Logger): Promise<void> {
  try {
    const [step] = await install(config, { dryRun: true });
    if (step)
      log.warn({ first: step.reason }, 'the database does not match the config; run "mcdbridge install"');
  } catch (error) {
    // The invalidator reports a database that is down.
    if (error instanceof SetupError)
      log.error({ error: error.message }, 'the config does not fit the database');
  }
}
