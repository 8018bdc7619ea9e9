import { isDeepStrictEqual } from 'node:util';
import { startAgiAgent } from '../../adapters/asterisk/index.js';
import { startEslAgent } from '../../adapters/freeswitch/index.js';
import { SlotRegistry, UNNAMED_SWITCH } from '../../adapters/freeswitch/slot-registry.js';
import { startGateway } from '../../adapters/gateway/index.js';
import { startHttpAgent } from '../../adapters/http/index.js';
import { startSqlLink } from '../../adapters/postgres/index.js';
import type { Listener, ListenOptions } from '../../src/common/listener.js';
import type { Logger } from '../../src/common/log.js';
import { parseListenAddress } from '../../src/common/peers.js';
import type { Config } from '../../src/config/schema.js';
import type { Services } from '../../src/lookups/reads/services.js';
import { type Pages, startHttp } from './http.js';
import type { Metrics } from './metrics.js';

export interface Wiring {
  services: Services;
  log: Logger;
  metrics: Metrics;
  pages: Pages;
}

interface Plan {
  name: string;
  /** Adapters read these as they go, so changing them in place reaches a listener that is open. */
  options: ListenOptions;
  start(): Promise<Listener>;
}

/** A switch is added here, with a line. */
function plan(
  { listen, allow, limits, actions, gateway, freeswitch, postgres, serve }: Config,
  { services, log, metrics, pages }: Wiring,
): Plan[] {
  function one<Options extends ListenOptions>(
    name: keyof typeof listen,
    start: (options: Options) => Promise<Listener>,
    own: Omit<Options, keyof ListenOptions>,
  ): Plan[] {
    const address = listen[name];
    const options = { ...own, address, allow, log, maxConnections: limits.connections } as Options;
    return address === undefined ? [] : [{ name, options, start: () => start(options) }];
  }
  const agent = { services, timeoutMs: limits.actionTimeoutMs };
  const noteSlots = freeswitch.eventSockets.length > 0;
  const noteSlot = (switchName: string | undefined, callId: string, key: Buffer, seconds: number) =>
    new SlotRegistry(services.client, switchName ?? UNNAMED_SWITCH).note(callId, key, seconds);
  return [
    ...one('agi', startAgiAgent, { ...agent, onAction: metrics.onAction('asterisk') }),
    ...one('esl', startEslAgent, {
      ...agent,
      onAction: metrics.onAction('freeswitch'),
      noteSlots,
    }),
    ...one('actions', startHttpAgent, {
      ...agent,
      // Each by name, so that a reload also clears one that was taken out.
      secret: actions.secret,
      tls: actions.tls,
      hosts: actions.hosts,
      serve,
      onAction: metrics.onAction('http'),
      noteSlot: noteSlots ? noteSlot : undefined,
    }),
    ...one('gateway', startGateway, { services, ...gateway, onRequest: metrics.onRequest }),
    ...one('sql', startSqlLink, { services, password: postgres?.linkPassword ?? '', tls: postgres?.linkTls }),
    ...one('http', (options) => startHttp(options, pages), {}),
  ];
}

const sameAddress = (a: ListenOptions, b: ListenOptions) =>
  isDeepStrictEqual(parseListenAddress(a.address), parseListenAddress(b.address));

type OpenListeners = Map<string, { listener: Listener; options: ListenOptions }>;

/** The daemon's open ports. */
export class Listeners {
  #open: OpenListeners = new Map();

  constructor(readonly wiring: Wiring) {}

  get addresses(): Record<string, string> {
    return Object.fromEntries([...this.#open].map(([name, { listener }]) => [name, listener.address]));
  }

  /** A listener whose address stays is never closed. If a new address cannot be had, nothing changes. */
  async apply(config: Config): Promise<void> {
    const plans = plan(config, this.wiring);
    const next: OpenListeners = new Map();
    const closeAllBut = (kept: OpenListeners, all: OpenListeners) =>
      Promise.all(
        [...all]
          .filter(([name, entry]) => kept.get(name) !== entry)
          .map(([, { listener }]) => listener.close(config.limits.actionTimeoutMs)),
      );
    try {
      for (const { name, options, start } of plans) {
        const current = this.#open.get(name);
        next.set(
          name,
          current && sameAddress(current.options, options) ? current : { options, listener: await start() },
        );
      }
    } catch (error) {
      await closeAllBut(this.#open, next);
      throw error;
    }
    for (const { name, options } of plans)
      next.get(name)?.listener.admit(Object.assign(next.get(name)?.options ?? {}, options));
    void closeAllBut(next, this.#open);
    this.#open = next;
  }

  async close(graceMs: number): Promise<void> {
    await Promise.all([...this.#open.values()].map(({ listener }) => listener.close(graceMs)));
  }
}
