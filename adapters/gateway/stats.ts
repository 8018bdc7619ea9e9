// The gateway's answer to `stats`, under memcached's names.
import type { Socket } from 'node:net';
import { runTextCommand } from '../../src/client/admin/text-command.js';
import type { Server } from '../../src/client/connection/server.js';
import { type Router, routerOf } from '../../src/client/router.js';
import { ignore } from '../../src/common/errors.js';
import type { Services } from '../../src/lookups/reads/services.js';
import type { GetRequest, Request } from './requests.js';

/** Clients choose their commands by this. It is the last release that has `gat`, and no meta commands. */
export const PROTOCOL_VERSION = '1.5.18';

/** What only the servers know. */
const SUMMED = ['curr_items', 'total_items', 'bytes', 'limit_maxbytes', 'evictions', 'reclaimed'];

type Stats = Record<string, string | number>;

export class GatewayStats {
  readonly #sockets = new Set<Socket>();
  readonly #counts = {
    total_connections: 0,
    cmd_get: 0,
    cmd_set: 0,
    cmd_flush: 0,
    cmd_touch: 0,
    get_hits: 0,
    get_misses: 0,
    delete_misses: 0,
    delete_hits: 0,
    incr_misses: 0,
    incr_hits: 0,
    decr_misses: 0,
    decr_hits: 0,
    cas_misses: 0,
    cas_hits: 0,
    cas_badval: 0,
    touch_hits: 0,
    touch_misses: 0,
    /** Of the connections that have closed. */
    bytes_read: 0,
    bytes_written: 0,
  };
  /** Requests that overlap share it, so that no number of them can use up the servers' connections. */
  #asking: Promise<Stats> | undefined;

  countConnection(socket: Socket): void {
    this.#counts.total_connections++;
    this.#sockets.add(socket);
    socket.on('close', () => {
      this.#sockets.delete(socket);
      this.#counts.bytes_read += socket.bytesRead;
      this.#counts.bytes_written += socket.bytesWritten;
    });
  }

  /** memcached counts a `gat` as a touch. */
  countGet({ keys, expiry }: GetRequest, hits: number): void {
    const counts = this.#counts;
    if (expiry === undefined) {
      counts.cmd_get += keys.length;
      counts.get_hits += hits;
      counts.get_misses += keys.length - hits;
    } else {
      counts.cmd_touch += keys.length;
      counts.touch_hits += hits;
      counts.touch_misses += keys.length - hits;
    }
  }

  countOther(request: Request, reply: string): void {
    const counts = this.#counts;
    const { type } = request;
    if (reply.includes('ERROR')) return;
    const outcome = reply.startsWith('NOT_FOUND') ? 'misses' : 'hits';
    if (type === 'store') counts.cmd_set++;
    if (type === 'flush' || type === 'touch') counts[`cmd_${type}`]++;
    if (type === 'delete' || type === 'incr' || type === 'decr' || type === 'touch')
      counts[`${type}_${outcome}`]++;
    if (type === 'store' && request.cas !== undefined)
      counts[/^(EXISTS|NOT_STORED)/.test(reply) ? 'cas_badval' : (`cas_${outcome}` as const)]++;
  }

  async reply({ client }: Services): Promise<string> {
    const router = routerOf(client);
    const { user, system } = process.cpuUsage();
    const sockets = [...this.#sockets];
    const own: Stats = {
      pid: process.pid,
      uptime: Math.floor(process.uptime()),
      time: Math.floor(Date.now() / 1000),
      version: PROTOCOL_VERSION,
      pointer_size: process.arch.endsWith('64') ? 64 : 32,
      rusage_user: (user / 1e6).toFixed(6),
      rusage_system: (system / 1e6).toFixed(6),
      threads: 1,
      curr_connections: sockets.length,
      ...this.#counts,
      bytes_read: sockets.reduce((sum, { bytesRead }) => sum + bytesRead, this.#counts.bytes_read),
      bytes_written: sockets.reduce(
        (sum, { bytesWritten }) => sum + bytesWritten,
        this.#counts.bytes_written,
      ),
      servers: router.servers.length,
      servers_up: router.servers.filter(({ up }) => up).length,
    };
    this.#asking ??= sumOfServers(router).finally(() => (this.#asking = undefined));
    const lines = Object.entries({ ...own, ...(await this.#asking) }).map(
      ([name, value]) => `STAT ${name} ${value}\r\n`,
    );
    return `${lines.join('')}END\r\n`;
  }
}

/** A sum is left out unless every server gives its share. */
async function sumOfServers(router: Router): Promise<Stats> {
  const all = await Promise.all(router.servers.map((server) => statsOf(router, server)));
  const sums = SUMMED.map(
    (name) => [name, all.reduce((sum, stats) => sum + Number(stats.get(name)), 0)] as const,
  );
  return Object.fromEntries(sums.filter(([, sum]) => !Number.isNaN(sum)));
}

/** On a connection of its own, since twemproxy closes one that asks. */
async function statsOf({ config }: Router, { address, up }: Server): Promise<Map<string, string>> {
  const stats = new Map<string, string>();
  const note = (line: string) => {
    const [, name = '', value = ''] = line.split(' ');
    if (SUMMED.includes(name)) stats.set(name, value);
  };
  if (up)
    await runTextCommand(address, config, 'stats', note, AbortSignal.timeout(config.timeoutMs)).catch(ignore);
  return stats;
}
