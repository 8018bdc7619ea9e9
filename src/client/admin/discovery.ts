// Auto-discovery, as ElastiCache and Memorystore offer it.
import { formatEndpoint } from '../../common/endpoint.js';
import { MemcachedError, messageOf } from '../../common/errors.js';
import { clearInterval, setInterval } from '../../common/timers.js';
import type { CacheConfig } from '../options/cache.js';
import { parseServer } from '../placement/address.js';
import { runTextCommand } from './text-command.js';

const MAX_NODES = 1000;
const MAX_OLDER_LISTS = 5;

export interface NodeList {
  /** Rises with each change. */
  version: number;
  servers: string[];
}

export async function discover(endpoint: string, config: CacheConfig): Promise<NodeList> {
  // Engines before 1.4.14 have no `config` command, and keep the same text under a key.
  for (const command of ['config get cluster', 'get AmazonElastiCache:cluster']) {
    const lines: string[] = [];
    // By lines, because the length in AWS's own example is not that of its text.
    const last = await runTextCommand(parseServer(endpoint), config, command, (line) => {
      if (lines.push(line) > 10) throw new Error('the reply goes on and on');
    });
    if (last === 'END' && lines.length > 0) return parseNodeList(lines, endpoint);
    if (/^CLIENT_ERROR .*authenticat/.test(last))
      throw new MemcachedError('NOT_SUPPORTED', `it refuses the login: ${last}`, { server: endpoint });
  }
  throw new MemcachedError('NOT_SUPPORTED', 'this is no discovery endpoint', { server: endpoint });
}

/** The same config with today's nodes as a fixed list. */
export async function withDiscoveredServers(config: CacheConfig): Promise<CacheConfig> {
  if (config.discovery === undefined) return config;
  return { ...config, discovery: undefined, servers: (await discover(config.discovery, config)).servers };
}

function parseNodeList([, version = '', nodes = '']: string[], endpoint: string): NodeList {
  try {
    const servers = nodes
      .trim()
      .split(' ')
      .map((node) => {
        const [name, address, port] = node.split('|');
        return parseServer(formatEndpoint({ host: name || address || '', port: Number(port) })).name;
      });
    if (!/^\d+$/.test(version.trim()) || servers.length > MAX_NODES)
      throw new Error('no version, or too many nodes');
    return { version: Number(version), servers };
  } catch (error) {
    throw new MemcachedError('PROTOCOL_ERROR', `cannot read the list of nodes: ${messageOf(error)}`, {
      server: endpoint,
    });
  }
}

/** The endpoint's name leads to any node, and one may lag. If all do, the cluster may have been made anew. */
export class NewestList {
  current: NodeList | undefined;
  #olderInARow = 0;

  /** Whether `list` should take the place of the current one. */
  isReplacedBy({ version }: NodeList, mayBeAnew = true): boolean {
    const currentVersion = this.current?.version ?? -1;
    this.#olderInARow = version < currentVersion ? this.#olderInARow + 1 : 0;
    return version > currentVersion || (this.#olderInARow >= MAX_OLDER_LISTS && mayBeAnew);
  }
}

/** Keeps a server list up to date. While the endpoint fails, the last list stands. */
export class Discovery {
  /** Until the first list is here, there is nowhere to send a command. */
  done = false;
  readonly #newest = new NewestList();
  #asking: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;
  #stopped = false;

  constructor(
    readonly endpoint: string,
    readonly config: CacheConfig,
    readonly onList: (servers: string[]) => void,
    readonly onError: (error: MemcachedError) => void,
  ) {}

  /** Asks now, and from then on at intervals. */
  refresh(): Promise<void> {
    if (this.#stopped)
      return Promise.reject(new MemcachedError('CONNECTION_FAILURE', 'the client is closed'));
    this.#timer ??= setInterval(
      () => this.refresh().catch(this.onError),
      this.config.discoveryIntervalMs,
    ).unref();
    this.#asking ??= discover(this.endpoint, this.config)
      .then((list) => {
        if (this.#newest.isReplacedBy(list) && !this.#stopped) {
          this.onList(list.servers);
          this.#newest.current = list;
        }
        this.done = true;
      })
      .finally(() => {
        this.#asking = undefined;
      });
    return this.#asking;
  }

  /** Commands that wait for the first list still go out. */
  async stop(): Promise<void> {
    clearInterval(this.#timer);
    if (!this.done) await this.#asking?.catch(() => undefined);
    this.#stopped = true;
  }
}
