import { PostgresLookupSource } from '../adapters/postgres/index.js';
import { Client } from '../src/client/client.js';
import { type Logger, silentLogger } from '../src/common/log.js';
import type { Config } from '../src/config/schema.js';
import { Lookups } from '../src/lookups/reads/lookups.js';
import type { Services } from '../src/lookups/reads/services.js';
import type { LookupSource } from '../src/lookups/source/source.js';

/** For a daemon that has no servers yet, and so no cache to trust or doubt. */
function unaudited(source: LookupSource): LookupSource {
  return { timeoutMs: source.timeoutMs, query: source.query.bind(source) };
}

/** Over TCP whatever `udp` says: actions and commands report what memcached answered, and a lost delete leaves a stale value. */
export function answeringClient(cache: Config['cache']): Client {
  return new Client(cache.udp ? { ...cache, udp: false } : cache);
}

/** The client and the lookups of one config. Nothing connects until it is used. */
export class OpenServices implements Services {
  readonly client: Client;
  readonly source: PostgresLookupSource | undefined;
  readonly lookups: Lookups | undefined;

  constructor({ cache, postgres, lookups, watch, pool }: Config, log: Logger = silentLogger) {
    this.client = answeringClient(cache);
    this.source = postgres && new PostgresLookupSource(postgres);
    const source = this.source && (cache.servers.length > 0 ? this.source : unaudited(this.source));
    this.lookups = source && new Lookups(this.client, source, lookups, { log, watch, pool });
  }

  async stopPreloading(): Promise<void> {
    await Promise.all(this.lookups?.preloaders.map((preloader) => preloader.stop()) ?? []);
  }

  async close(): Promise<void> {
    await this.stopPreloading();
    await Promise.all([this.client.close(), this.source?.close()]);
  }
}

export function logClientEvents(client: Client, log: Logger): void {
  client.on('down', (server, error) => log.error({ server, error: error.reason }, 'a memcached is down'));
  client.on('up', (server) => log.info({ server }, 'a memcached is back'));
  client.on('lost', (error) => log.warn({ error: error.message }, 'a read or a store was given up'));
}
