// Puts a database session's requests after the work that it has queued and committed.
import type { Key } from '../../../src/client/placement/keys.js';
import { routerOf } from '../../../src/client/router.js';
import type { Services } from '../../../src/lookups/reads/services.js';

/** `after <the session's last row> <whether that is sure to be committed> <its deadline in ms> `; see mcd.after_own_work. */
const AFTER = /^after (\d+) ([tf]) (\d+) /;
/** The rest of the deadline is for the request itself. */
const WAIT_SHARE = 0.8;

export interface After {
  lastId: string;
  committed: boolean;
  timeoutMs: number;
}

export function splitAfter(text: string): [After | undefined, string] {
  const [prefix, lastId = '', committed, timeoutMs] = AFTER.exec(text) ?? [];
  return prefix
    ? [{ lastId, committed: committed === 't', timeoutMs: Number(timeoutMs) }, text.slice(prefix.length)]
    : [undefined, text];
}

/** One for each connection, which serves one session. */
export class OwnWork {
  #delivered: string | undefined;

  /** Resolves, once the request may go ahead, with the services to answer it from. Rejects if that takes too long. */
  async awaitFor(after: After | undefined, keys: () => Key[], services: Services): Promise<Services> {
    const { client, lookups } = services;
    const deliveries = lookups?.source.deliveries;
    if (!after || after.lastId === this.#delivered || !deliveries) return services;
    // A lookup has its query to turn to, and a request for a server that is down fails by itself.
    const waiting = keys().filter((key) => !lookups.match(key));
    const servers = routerOf(client).servers.flatMap(({ name, up }) => (up ? name : []));
    const timeoutMs = after.timeoutMs * WAIT_SHARE;
    const outcome = await deliveries.awaitOwnWork({
      ...after,
      keys: waiting.map((key) => Buffer.from(key)),
      servers,
      timeoutMs,
    });
    if (outcome === 'timeout')
      throw new Error(
        `this session's own writes were not delivered within ${timeoutMs} ms; see "mcdbridge status"`,
      );
    // A server that has come back meanwhile may have parked work on the keys.
    if (outcome === 'keys' && routerOf(client).servers.some(({ name, up }) => up && !servers.includes(name)))
      return this.awaitFor(after, keys, services);
    if (outcome === 'all' && after.committed) this.#delivered = after.lastId;
    return { client, lookups, strict: outcome === 'keys' };
  }
}
