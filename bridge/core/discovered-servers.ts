import { discover, NewestList } from '../../src/client/admin/discovery.js';
import type { CacheConfig } from '../../src/client/options/cache.js';
import { MemcachedError } from '../../src/common/errors.js';
import type { Logger } from '../../src/common/log.js';
import type { Doubt } from '../../src/trust/audit.js';

/** The endpoint is down or not ready, as against being something else or refusing the login. */
const OUTAGES = ['HOST_LOOKUP_FAILURE', 'CONNECTION_FAILURE', 'TIMEOUT', 'SERVER_ERROR'];

/** Whether discovery has yet to give a list. A config cannot name an empty one. */
export const awaitsList = ({ servers }: CacheConfig) => servers.length === 0;

/** Turns `discovery` into a fixed list of servers, and never goes back to an older one while the newer one works. */
export class DiscoveredServers {
  /** Why `resolveFirst` last gave no servers. */
  outage: Doubt | undefined;
  readonly #byEndpoint = new Map<string, NewestList>();

  constructor(readonly log: Logger) {}

  /** For a process that has no list to keep. While the endpoint is down, the list is empty. */
  async resolveFirst(cache: CacheConfig): Promise<CacheConfig> {
    try {
      return await this.resolve(cache, async () => true);
    } catch (error) {
      if (!(error instanceof MemcachedError && OUTAGES.includes(error.codeName))) throw error;
      const outage = {
        subject: `discovery endpoint ${cache.discovery}`,
        reason: `it has given no list of servers yet: ${error.reason}`,
        remedy: 'bring it back, or correct cache.discovery',
      };
      if (outage.reason !== this.outage?.reason)
        this.log.error(outage, 'no memcached is known; lookups answer from PostgreSQL');
      this.outage = outage;
      return { ...cache, discovery: undefined, servers: [] };
    }
  }

  /** `allAnswer` tells whether the servers in use do. Only if not can an older list mean a cluster made anew. */
  async resolve(cache: CacheConfig, allAnswer: () => Promise<boolean>): Promise<CacheConfig> {
    const endpoint = cache.discovery;
    if (endpoint === undefined) return cache;
    const newest = this.#byEndpoint.get(endpoint) ?? new NewestList();
    this.#byEndpoint.set(endpoint, newest);
    const list = await discover(endpoint, cache);
    const older = list.version < (newest.current?.version ?? 0);
    if (newest.isReplacedBy(list, older && !(await allAnswer()))) newest.current = list;
    else if (older)
      this.log.warn({ endpoint, version: list.version }, 'discovery gave an older list; keeping ours');
    return { ...cache, discovery: undefined, servers: (newest.current ?? list).servers };
  }
}
