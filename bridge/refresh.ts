// Wires `refresh` together: the queue in PostgreSQL, and each kind of switch.
import { isDeepStrictEqual } from 'node:util';
import { asteriskManager } from '../adapters/asterisk/manager.js';
import { freeswitchManager } from '../adapters/freeswitch/manager.js';
import { kamailioManager } from '../adapters/kamailio/json-rpc.js';
import { sessionUrl } from '../adapters/postgres/connection/index.js';
import { PostgresRefreshQueue } from '../adapters/postgres/delivery/index.js';
import type { Config } from '../src/config/schema.js';
import type { Managers } from '../src/refresh/manager.js';
import { Refresher, type RefresherOptions } from '../src/refresh/refresher.js';
import { type Target, targetsOf } from '../src/refresh/targets.js';

export const MANAGERS: Managers = {
  kamailio: kamailioManager,
  asterisk: asteriskManager,
  freeswitch: freeswitchManager,
};

/** The refresher of the config in force, and those of earlier ones until their switches have answered. */
export class Refreshers {
  readonly #running = new Set<Refresher>();
  #current: { url: string; targets: Target[] } | undefined;

  constructor(readonly options: Pick<RefresherOptions, 'log' | 'onCommand'>) {}

  apply(config: Config): void {
    const targets = targetsOf(config);
    const next =
      config.postgres && targets.length > 0 ? { url: sessionUrl(config.postgres), targets } : undefined;
    if (isDeepStrictEqual(next, this.#current)) return;
    this.#current = next;
    for (const old of this.#running) void old.finish().then(() => this.#running.delete(old));
    if (!next) return;
    const queue = new PostgresRefreshQueue(next.url, targets);
    this.#running.add(new Refresher({ ...this.options, managers: MANAGERS, queue, targets }));
  }

  async stop(): Promise<void> {
    await Promise.all([...this.#running].map((refresher) => refresher.stop()));
  }
}
