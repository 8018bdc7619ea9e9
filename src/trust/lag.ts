// What a reader does about committed changes that nobody delivers.
import type { Logger } from '../common/log.js';
import { performance } from '../common/timers.js';
import type { Doubt, Lag } from './audit.js';

/** A standby daemon has taken over by then. */
const WARN_AFTER_MS = 5000;
/** Work is as old as its statement, so that of a long transaction is late for the moment until it is delivered. */
const CONFIRM_MS = 1500;

const remedyFor = (server: string | undefined) =>
  server
    ? `bring ${server} back within the daemon's reach`
    : 'run a daemon, or read the log of the active one';

/** A server with parked work has missed changes, so it is in doubt at once: it may come back with the old values. */
export function lagDoubts(lags: Lag[], maxLagMs: number): Doubt[] {
  return lags
    .filter(({ server, ms }) => server !== undefined || ms > maxLagMs)
    .map(({ server }) => ({
      subject: server ? `memcached ${server}` : 'memcached',
      server,
      reason: server
        ? 'it has missed changes, which wait for it'
        : `changes have waited for longer than postgres.maxLagMs (${maxLagMs})`,
      remedy: remedyFor(server),
    }));
}

/** Warns once when delivery falls behind, and says when it has caught up. */
export class LagWarnings {
  /** By server. Undefined stands for all of them. */
  readonly #late = new Map<string | undefined, { since: number; isReported: boolean }>();

  constructor(readonly log: Logger) {}

  follow(lags: Lag[]): void {
    const late = lags.filter(({ ms }) => ms > WARN_AFTER_MS);
    for (const [server, { isReported }] of this.#late) {
      if (late.some((lag) => lag.server === server)) continue;
      this.#late.delete(server);
      if (isReported) this.log.info({ server }, 'changes are delivered again');
    }
    for (const { server, ms } of late) {
      const state = this.#late.get(server) ?? { since: performance.now(), isReported: false };
      this.#late.set(server, state);
      if (state.isReported || performance.now() - state.since < CONFIRM_MS) continue;
      state.isReported = true;
      this.log.warn(
        { server, lagSeconds: Math.round(ms / 1000), remedy: remedyFor(server) },
        'committed changes are undelivered, so cached values may be stale',
      );
    }
  }
}
