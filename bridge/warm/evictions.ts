import type { Client } from '../../src/client/client.js';

type Stats = Awaited<ReturnType<Client['stats']>>;

/** What has become of the servers' items since the first look. */
export class EvictionWatch {
  /** Items that the servers have evicted, whoever they belonged to. */
  evicted = 0;
  #first: Stats | undefined;

  constructor(readonly client: Client) {}

  /** Gives a server that is evicting, and one that has lost all its items. Rejects if a server gives no stats. */
  async look(): Promise<{ evicting?: string; emptied?: string }> {
    const now = await this.client.stats();
    this.#first ??= now;
    const servers = Object.keys(now);
    const growth = (server: string, name: string) =>
      Number(now[server]?.[name] ?? 0) - Number(this.#first?.[server]?.[name] ?? 0);
    this.evicted = servers.reduce((sum, server) => sum + Math.max(0, growth(server, 'evictions')), 0);
    return {
      evicting: servers.find((server) => growth(server, 'evictions') > 0),
      // `time` less `uptime` is when it started, which tells a restart where the process id is always the same.
      emptied: servers.find(
        (server) =>
          growth(server, 'pid') !== 0 ||
          growth(server, 'time') - growth(server, 'uptime') > 1 ||
          growth(server, 'cmd_flush') > 0,
      ),
    };
  }
}
