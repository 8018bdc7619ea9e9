import { discover, NewestList } from '../../src/client/discovery.js';
import type { Logger } from '../../src/common/log.js';
import type { CacheConfig } from '../../src/config/cache.js';

/** Turns `discovery` into a fixed list of servers, and never goes back to an older one while the newer one works. */
export class DiscoveredServers {
  readonly #byEndpoint = new Map<string, NewestList>();

  constructor(readonly log: Logger) {}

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
