import { setTimeout as sleep } from 'node:timers/promises';
import { isDeepStrictEqual } from 'node:util';
import { HangupWatcher } from '../../adapters/freeswitch/index.js';
import { Invalidator, install } from '../../adapters/postgres/index.js';
import { placeAlike } from '../../src/client/placement/placement.js';
import { routerOf } from '../../src/client/router.js';
import { ignore, messageOf, SetupError } from '../../src/common/errors.js';
import { type Logger, processWarnings } from '../../src/common/log.js';
import type { Config } from '../../src/config/schema.js';
import type { Services } from '../../src/lookups/services.js';
import { sweepOnce } from '../../src/trust/sweep-once.js';
import { probeServers } from '../health.js';
import { OpenServices } from '../open-services.js';
import { awaitsList, DiscoveredServers } from './discovered-servers.js';
import { Listeners } from './listeners.js';
import { Metrics } from './metrics.js';
import { type Observed, pagesFor } from './pages.js';

/** How long a change waits for its sweeps before it takes effect. Most are done by then, and no lookup is passed over. */
const SWEEP_WAIT_MS = 3000;
const SWEEP_POLL_MS = 50;
/** How often a discovery endpoint is asked until its first answer. */
const FIRST_LIST_POLL_MS = 1000;

/** Wires the parts together, and swaps them when the config changes. To the adapters it is their Services. */
export class Daemon implements Services, Observed {
  /** With discovered servers as a fixed list. */
  config: Config;
  readonly metrics = new Metrics();
  readonly #log: Logger;
  readonly #listeners: Listeners;
  readonly #discovered: DiscoveredServers;
  readonly #stopping = new AbortController();
  #services: OpenServices;
  #invalidator: Invalidator | undefined;
  #watchers: HangupWatcher[] = [];
  #discoveryTimer: NodeJS.Timeout | undefined;
  /** Changes take turns. */
  #turn: Promise<unknown> = Promise.resolve();

  private constructor(config: Config, discovered: DiscoveredServers, log: Logger) {
    this.#discovered = discovered;
    this.config = config;
    this.#log = log;
    this.#services = this.#openServices(config);
    this.#listeners = new Listeners({
      services: this,
      log,
      metrics: this.metrics,
      pages: pagesFor(this, this.metrics),
    });
  }

  /** What `mcdbridge run` does, less the signals. Rejects for a fault in the set-up, but waits out a store that is down. */
  static async start(written: Config, log: Logger = processWarnings): Promise<Daemon> {
    const discovered = new DiscoveredServers(log);
    const cache = await discovered.resolveFirst(written.cache);
    const daemon = new Daemon({ ...written, cache }, discovered, log);
    await daemon.#change(written, daemon.config).catch(async (error) => {
      await daemon.stop();
      throw error;
    });
    return daemon;
  }

  get client() {
    return this.#services.client;
  }

  get lookups() {
    return this.#services.lookups;
  }

  get invalidatorState() {
    return this.#invalidator?.state ?? (this.config.postgres && 'stopped');
  }

  get discoveryOutage() {
    return awaitsList(this.config.cache) ? this.#discovered.outage : undefined;
  }

  get addresses(): Record<string, string> {
    return this.#listeners.addresses;
  }

  /** If this rejects, the old config is still in force. */
  reload(written: Config): Promise<void> {
    return this.#inTurn(async () =>
      this.#change(written, { ...written, cache: await this.#discover(written) }),
    );
  }

  /** Actions in flight finish first. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#turn;
    clearInterval(this.#discoveryTimer);
    await this.#listeners.close(this.config.limits.actionTimeoutMs);
    await Promise.all([this.#invalidator?.stop(), ...this.#watchers.map((watcher) => watcher.stop())]);
    await this.#services.close();
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    const done = this.#turn.then(() => (this.#stopping.signal.aborted ? undefined : change()));
    this.#turn = done.catch(ignore);
    return done;
  }

  async #change(written: Config, config: Config): Promise<void> {
    const { cache, postgres, limits, freeswitch } = config;
    const log = this.#log;
    if (!postgres && !Object.values(config.listen).some(Boolean) && freeswitch.eventSockets.length === 0)
      throw new SetupError('the config gives the daemon nothing to do; name a listener, or postgres.url');
    // What can fail comes first, and changes nothing in either store. A new invalidator stands by beside the old one.
    const previous = this.#invalidator;
    const concerns = (of: Config) => [of.cache, of.postgres, of.watch, of.lookups];
    const keep = previous && isDeepStrictEqual(concerns(config), concerns(this.config)) && !cache.tls;
    let invalidator = keep
      ? previous
      : postgres &&
        (await Invalidator.prepare({
          ...config,
          postgres,
          log,
          onDelivered: this.metrics.onDelivered,
          onRetired: this.metrics.lookups.onRetired(config.lookups),
        }));
    // That has checked the set-up. With no servers there is no placement to record, and the outbox waits.
    if (awaitsList(cache)) invalidator = await invalidator?.stop().then(ignore);
    this.#invalidator ??= invalidator;
    try {
      if (invalidator?.state === 'connecting') this.#requireSameStores(config);
      await this.#listeners.apply(config);
    } catch (error) {
      this.#invalidator = previous;
      if (!keep) await invalidator?.stop();
      throw error;
    }

    // The first list is a start, not a change of servers.
    if (!invalidator && !awaitsList(this.config.cache))
      await sweepOnce(routerOf(this.client), cache, log, this.#stopping.signal);
    if (!keep) await invalidator?.begin();
    const retired = this.#services;
    const services = config === this.config ? retired : this.#openServices(config);
    await this.#awaitSweeps(services);
    this.#services = services;
    // Actions in flight still hold the old parts.
    if (retired !== services) {
      retired.lookups?.trust.stop();
      if (!placeAlike(cache, retired.client.config)) await retired.lookups?.trust.removeNotes();
      setTimeout(() => {
        this.metrics.lookups.release(retired.lookups);
        void retired.close();
      }, 2 * limits.actionTimeoutMs).unref();
    }
    const retiring = [...(keep ? [] : [previous]), ...this.#watchers];
    this.config = config;
    this.#invalidator = invalidator;
    this.#watchers = freeswitch.eventSockets.map(
      (socket) => new HangupWatcher({ ...socket, services: this, log }),
    );
    this.#followDiscovery(written);
    await Promise.all(retiring.map((part) => part?.stop()));
    if (postgres) void this.#warnOfDrift(config);
  }

  async #awaitSweeps({ lookups }: OpenServices): Promise<void> {
    const giveUpAt = performance.now() + SWEEP_WAIT_MS;
    for (; lookups; await sleep(SWEEP_POLL_MS)) {
      await lookups.trust.check();
      if (!lookups.trust.audit.doubts.some(({ passing }) => passing) || performance.now() > giveUpAt) return;
    }
  }

  /** With PostgreSQL out of reach, stale copies cannot be ruled out, nor a mistyped URL told from an outage. */
  #requireSameStores({ cache, postgres }: Config): void {
    const now = this.config;
    if (!awaitsList(now.cache) && !isDeepStrictEqual(cache, now.cache))
      throw new Error('the cache section cannot change while PostgreSQL is down');
    const moved = postgres?.url !== now.postgres?.url || postgres?.directUrl !== now.postgres?.directUrl;
    if (moved) throw new Error('PostgreSQL cannot be reached at the new URL');
  }

  #openServices(config: Config): OpenServices {
    const services = new OpenServices(config, this.#log);
    this.metrics.lookups.follow(services.lookups);
    services.client.on('down', (server, error) =>
      this.#log.error({ server, error: error.reason }, 'a memcached is down'),
    );
    services.client.on('up', (server) => this.#log.info({ server }, 'a memcached is back'));
    services.client.on('lost', (error) =>
      this.#log.warn({ error: error.message }, 'a read or a store was given up'),
    );
    return services;
  }

  #discover({ cache }: Config): Promise<Config['cache']> {
    if (awaitsList(this.config.cache)) return this.#discovered.resolveFirst(cache);
    return this.#discovered.resolve(cache, async () =>
      (await probeServers(this.client)).every(({ up }) => up),
    );
  }

  /** A new list of nodes is a change of config like any other. */
  #followDiscovery(written: Config): void {
    clearInterval(this.#discoveryTimer);
    if (written.cache.discovery === undefined) return;
    const longestMs = awaitsList(this.config.cache) ? FIRST_LIST_POLL_MS : Number.POSITIVE_INFINITY;
    const everyMs = Math.min(written.cache.discoveryIntervalMs, longestMs);
    let busy = false;
    const timer = setInterval(async () => {
      if (busy) return;
      busy = true;
      await this.#inTurn(async () => {
        const cache = await this.#discover(written);
        if (timer !== this.#discoveryTimer || isDeepStrictEqual(cache.servers, this.config.cache.servers))
          return;
        await this.#change(written, { ...written, cache });
        this.#log.info({ servers: cache.servers }, 'the list of servers has changed');
      }).catch((error) =>
        this.#log.warn({ error: messageOf(error) }, 'discovery failed; keeping the last list'),
      );
      busy = false;
    }, everyMs);
    this.#discoveryTimer = timer;
  }

  async #warnOfDrift(config: Config): Promise<void> {
    try {
      const [step] = await install(config, { dryRun: true });
      if (step)
        this.#log.warn(
          { first: step.reason },
          'the database does not match the config; run "mcdbridge install"',
        );
    } catch (error) {
      // The invalidator reports a database that is down.
      if (error instanceof SetupError)
        this.#log.error({ error: error.message }, 'the config does not fit the database');
    }
  }
}
