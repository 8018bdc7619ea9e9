import { isDeepStrictEqual } from 'node:util';
import type { InvalidatorOptions } from '../../adapters/postgres/delivery/index.js';
import { Invalidator } from '../../adapters/postgres/index.js';
import { placeAlike } from '../../src/client/placement/placement.js';
import { routerOf } from '../../src/client/router.js';
import { ignore, messageOf } from '../../src/common/errors.js';
import type { Logger } from '../../src/common/log.js';
import type { Config } from '../../src/config/schema.js';
import type { Services } from '../../src/lookups/reads/services.js';
import type { RefresherOptions } from '../../src/refresh/refresher.js';
import { awaitSweeps } from '../../src/trust/await-sweeps.js';
import { sweepOnce } from '../../src/trust/sweep-once.js';
import { probeServers } from '../health.js';
import { logClientEvents, OpenServices } from '../open-services.js';
import { Refreshers } from '../refresh.js';
import { awaitsList, DiscoveredServers } from './discovered-servers.js';

/** How long a change waits for its sweeps before it takes effect. Most are done by then, and no lookup is passed over. */
const SWEEP_WAIT_MS = 3000;
/** How often a discovery endpoint is asked until its first answer. */
const FIRST_LIST_POLL_MS = 1000;

export interface CoreOptions {
  log: Logger;
  /** Whether this process runs an invalidator, refreshes switches, and sweeps after a change of servers. */
  invalidate: boolean;
  /** For metrics: the callbacks of each new invalidator, and each config's services as they come and go. */
  invalidatorCallbacks?(config: Config): Pick<InvalidatorOptions, 'onDelivered' | 'onRetired'>;
  onRefresh?: RefresherOptions['onCommand'];
  onOpened?(services: Services): void;
  onClosing?(services: Services): void;
}

/** What is built on the core takes part in each change of config, the start included. */
export interface Dependent {
  /** The last step that may refuse a change. If it rejects, it must have changed nothing. */
  accept?(config: Config): Promise<void>;
  /** The change is in force. */
  changed?(config: Config): Promise<void> | void;
  /** No change is under way, and the services are still open. */
  stop?(): Promise<void>;
}

/** The client, the lookups and the invalidator, swapped when the config or the discovered servers change. */
export class BridgeCore implements Services {
  /** With discovered servers as a fixed list. */
  config: Config;
  readonly #options: CoreOptions;
  readonly #discovered: DiscoveredServers;
  readonly #refreshers: Refreshers;
  readonly #stopping = new AbortController();
  /** Those of earlier configs, each with the timer that closes it. */
  readonly #retired = new Map<OpenServices, NodeJS.Timeout>();
  #dependent: Dependent = {};
  #services: OpenServices;
  #invalidator: Invalidator | undefined;
  #discoveryTimer: NodeJS.Timeout | undefined;
  /** Changes take turns. */
  #turn: Promise<unknown> = Promise.resolve();

  private constructor(config: Config, discovered: DiscoveredServers, options: CoreOptions) {
    this.config = config;
    this.#discovered = discovered;
    this.#options = options;
    this.#refreshers = new Refreshers({ log: options.log, onCommand: options.onRefresh });
    this.#services = this.#openServices(config);
  }

  /** Finds the servers, and leaves nothing running until `start`. */
  static async create(written: Config, options: CoreOptions): Promise<BridgeCore> {
    const discovered = new DiscoveredServers(options.log);
    const cache = await discovered.resolveFirst(written.cache);
    return new BridgeCore({ ...written, cache }, discovered, options);
  }

  get client() {
    return this.#services.client;
  }

  get lookups() {
    return this.#services.lookups;
  }

  get source() {
    return this.#services.source;
  }

  get invalidatorState() {
    return this.#invalidator?.state ?? (this.config.postgres && 'stopped');
  }

  get discoveryOutage() {
    return awaitsList(this.config.cache) ? this.#discovered.outage : undefined;
  }

  /** Stops and rejects for a fault in the set-up, but waits out a store that is down. */
  async start(written: Config, dependent: Dependent): Promise<void> {
    this.#dependent = dependent;
    await this.#change(written, this.config).catch(async (error) => {
      await this.stop();
      throw error;
    });
  }

  /** If this rejects, the old config is still in force. */
  reload(written: Config): Promise<void> {
    return this.#inTurn(async () =>
      this.#change(written, { ...written, cache: await this.#discover(written) }),
    );
  }

  /** A change that is under way finishes first. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#turn;
    clearInterval(this.#discoveryTimer);
    await this.#dependent.stop?.();
    await Promise.all([this.#invalidator?.stop(), this.#refreshers.stop()]);
    await Promise.all([this.#services, ...this.#retired.keys()].map((services) => this.#close(services)));
  }

  #inTurn(change: () => Promise<void>): Promise<void> {
    const done = this.#turn.then(() => (this.#stopping.signal.aborted ? undefined : change()));
    this.#turn = done.catch(ignore);
    return done;
  }

  async #change(written: Config, config: Config): Promise<void> {
    const { log, invalidate } = this.#options;
    const previous = this.#invalidator;
    const invalidator = await this.#prepare(config);
    const replaced = invalidator !== previous;

    // The first list is a start, not a change of servers.
    if (invalidate && !invalidator && !awaitsList(this.config.cache))
      await sweepOnce(routerOf(this.client), config.cache, log, this.#stopping.signal);
    if (replaced) await invalidator?.begin();
    const retired = this.#services;
    const services = config === this.config ? retired : this.#openServices(config);
    if (services.lookups) await awaitSweeps(services.lookups.trust, SWEEP_WAIT_MS);
    this.#services = services;
    for (const preloader of services.lookups?.preloaders ?? []) preloader.start();
    if (retired !== services) await this.#retire(retired, config);
    this.config = config;
    this.#invalidator = invalidator;
    if (invalidate) this.#refreshers.apply(config);
    this.#followDiscovery(written);
    await Promise.all([this.#dependent.changed?.(config), replaced && previous?.stop()]);
  }

  /** All of a change that can fail. It alters neither store: a new invalidator only stands by beside the old one. */
  async #prepare(config: Config): Promise<Invalidator | undefined> {
    const previous = this.#invalidator;
    const concerns = (of: Config) => [of.cache, of.postgres, of.watch, of.lookups];
    const keep = previous && isDeepStrictEqual(concerns(config), concerns(this.config)) && !config.cache.tls;
    let invalidator = keep ? previous : await this.#prepareInvalidator(config);
    // That has checked the set-up. With no servers there is no placement to record, and the outbox waits.
    if (awaitsList(config.cache)) invalidator = await invalidator?.stop().then(ignore);
    this.#invalidator ??= invalidator;
    try {
      if (invalidator?.state === 'connecting') this.#requireSameStores(config);
      await this.#dependent.accept?.(config);
      return invalidator;
    } catch (error) {
      this.#invalidator = previous;
      if (!keep) await invalidator?.stop();
      throw error;
    }
  }

  async #prepareInvalidator(config: Config): Promise<Invalidator | undefined> {
    const { log, invalidate, invalidatorCallbacks } = this.#options;
    const { postgres } = config;
    if (!invalidate || !postgres) return undefined;
    return Invalidator.prepare({ ...config, postgres, log, ...invalidatorCallbacks?.(config) });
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
    const { log, onOpened } = this.#options;
    const services = new OpenServices(config, log);
    logClientEvents(services.client, log);
    onOpened?.(services);
    return services;
  }

  /** Requests in flight still hold the old services, so they are closed later. */
  async #retire(services: OpenServices, { cache, limits }: Config): Promise<void> {
    await services.stopPreloading();
    services.lookups?.trust.stop();
    services.lookups?.spotChecks.stop();
    if (!placeAlike(cache, services.client.config)) await services.lookups?.trust.removeNotes();
    const timer = setTimeout(() => void this.#close(services), 2 * limits.actionTimeoutMs);
    this.#retired.set(services, timer.unref());
  }

  #close(services: OpenServices): Promise<void> {
    clearTimeout(this.#retired.get(services));
    this.#retired.delete(services);
    this.#options.onClosing?.(services);
    return services.close();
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
    const { log } = this.#options;
    const longestMs = awaitsList(this.config.cache) ? FIRST_LIST_POLL_MS : Number.POSITIVE_INFINITY;
    const everyMs = Math.min(written.cache.discoveryIntervalMs, longestMs);
    let busy = false;
    let failing = false;
    const timer = setInterval(async () => {
      if (busy) return;
      busy = true;
      await this.#inTurn(async () => {
        const cache = await this.#discover(written);
        if (failing) log.info({ endpoint: written.cache.discovery }, 'discovery answers again');
        failing = false;
        if (timer !== this.#discoveryTimer || isDeepStrictEqual(cache.servers, this.config.cache.servers))
          return;
        await this.#change(written, { ...written, cache });
        log.info({ servers: cache.servers }, 'the list of servers has changed');
      }).catch((error) => {
        failing = true;
        log.warn({ error: messageOf(error) }, 'discovery failed; keeping the last list');
      });
      busy = false;
    }, everyMs);
    this.#discoveryTimer = timer;
  }
}
