// What `status`, `doctor` and the daemon's own pages all want to know.

import { withSession } from '../adapters/postgres/connection/index.js';
import {
  type NodeStatus,
  type OutboxStatus,
  readRefreshStatus,
  readStatus,
} from '../adapters/postgres/delivery/index.js';
import { type OwnerStatus, readOwners, requireCurrentSchema } from '../adapters/postgres/install/index.js';
import type { Client } from '../src/client/client.js';
import { PROBE, type Server } from '../src/client/connection/server.js';
import { routerOf } from '../src/client/router.js';
import { within } from '../src/common/deadline.js';
import { MemcachedError, messageOf } from '../src/common/errors.js';
import type { Config, PostgresConfig } from '../src/config/schema.js';
import type { Fullness } from '../src/lookups/decks/preloader.js';
import type { Services } from '../src/lookups/reads/services.js';
import { targetsOf } from '../src/refresh/targets.js';
import type { Doubt } from '../src/trust/audit.js';

/** Delivery takes milliseconds, so a row this old is not just passing through. */
export const STUCK_SECONDS = 10;
export const QUERY_TIMEOUT_MS = 5000;

export interface ServerHealth {
  server: string;
  up: boolean;
  error?: string;
  code?: number;
}

/** memcached before 1.6.10 answers PROBE, but none of our meta stores. This one replaces a key that is never there. */
const STORE_PROBE = { ...PROBE, verb: 'store', mode: 'replace', value: '', flags: 0 } as const;

/** A server that is out of memory has understood the command. */
function unlessBusy(error: unknown): void {
  if (!(error instanceof MemcachedError && error.codeName === 'SERVER_ERROR')) throw error;
}

/** A server that takes over `waitMs` counts as down. Left out, the client's own deadline decides. */
export function probeServers(client: Client, waitMs = Number.POSITIVE_INFINITY): Promise<ServerHealth[]> {
  const router = routerOf(client);
  const probe = async (server: Server): Promise<ServerHealth> => {
    try {
      const connection = router.connectionTo(server);
      await connection.send(PROBE);
      if (router.config.protocol === 'meta') await connection.send(STORE_PROBE).catch(unlessBusy);
      return { server: server.name, up: true };
    } catch (error) {
      const known = error instanceof MemcachedError ? error : undefined;
      return { server: server.name, up: false, error: known?.reason ?? messageOf(error), code: known?.code };
    }
  };
  return Promise.all(
    router.servers.map((server) =>
      within(waitMs, probe(server), () => ({
        server: server.name,
        up: false,
        error: `no reply within ${waitMs} ms`,
      })),
    ),
  );
}

/** The errors of the servers that cannot be used: of all, or of those that are named. */
export async function failuresOf(client: Client, names?: string[]): Promise<unknown[]> {
  const router = routerOf(client);
  const servers = router.servers.filter(({ name }) => names?.includes(name) ?? true);
  const probes = await Promise.allSettled(
    servers.map(async (server) => router.connectionTo(server).send(PROBE)),
  );
  return probes.flatMap((probe) => (probe.status === 'rejected' ? [probe.reason] : []));
}

export interface CacheTrust {
  /** Why lookups pass the cache over. */
  doubts: Doubt[];
  /** Servers that could not be swept. Lookups are true there, but other clients may read old copies. */
  unswept: string[];
  /** The audit got no answer, so there may be doubts that nobody knows of. */
  unaudited?: boolean;
}

export const UNAUDITED = 'has not said in time whether the triggers are intact and the cache is true';
export const UNAUDITED_REMEDY = 'look for load on PostgreSQL, and check that it has a connection to spare';

export const UNSWEPT =
  'it does not list its keys, so an old copy is deleted only when it is read through mcdbridge';

export const unsweptRemedy = (server: string) =>
  `if other clients read it directly, empty it, and then run "mcdbridge sweep --emptied ${server}"`;

export async function checkTrust({ lookups }: Services): Promise<CacheTrust> {
  await lookups?.trust.check();
  const { doubts = [], servers = {} } = lookups?.trust.audit ?? {};
  return {
    doubts,
    unswept: Object.keys(servers).filter((name) => servers[name]?.leftovers?.which === 'all'),
    // An audit that fails with an error leaves a doubt that says so.
    unaudited: lookups?.trust.isCurrent === false && !doubts.some(({ subject }) => subject === 'PostgreSQL'),
  };
}

export const namesOfUp = (servers: ServerHealth[]) =>
  servers.filter(({ up }) => up).map(({ server }) => server);

/** Leaves out the doubts about servers that are down. Those follow from that, and their remedies would mislead. */
export function unexplained(doubts: Doubt[], reachable: string[]): Doubt[] {
  return doubts.filter(({ server }) => server === undefined || reachable.includes(server));
}

export interface DatabaseStatus extends OutboxStatus {
  /** Each node that the config's `refresh` names. Left out if it names none. */
  refresh?: NodeStatus[];
}

export function databaseStatus({ url }: PostgresConfig, config: Config): Promise<DatabaseStatus> {
  return withSession(url, 'status', QUERY_TIMEOUT_MS, async (db) => {
    await requireCurrentSchema(db);
    const refresh = await readRefreshStatus(db, targetsOf(config));
    return { ...(await readStatus(db)), ...(refresh.length > 0 && { refresh }) };
  });
}

/** Apart from `databaseStatus`, which the daemon asks for every second. */
export function databaseOwners({ url }: PostgresConfig): Promise<OwnerStatus[]> {
  return withSession(url, 'status', QUERY_TIMEOUT_MS, readOwners);
}

/** Some modules take a reload only every 5 s, and a large one runs for as long again. */
const REFRESH_STUCK_SECONDS = 15;

export function isKeptTrue({ installed, error, lagSeconds }: NodeStatus): boolean {
  return installed && error === null && lagSeconds < REFRESH_STUCK_SECONDS;
}

export function describeNode({
  installed,
  waiting,
  held,
  lagSeconds,
  error,
  refreshedAt,
}: NodeStatus): string {
  if (!installed) return 'a refresh is not installed; run "mcdbridge install"';
  if (waiting === 0)
    return `nothing waits; ${refreshedAt ? `last refreshed ${refreshedAt.replace(/\.\d+/, '')}` : 'not refreshed yet'}`;
  const count = waiting === 1 ? '1 refresh has' : `${waiting} refreshes have`;
  const holding = held > 0 ? `; ${held} held until the next commit, or "mcdbridge refresh retry"` : '';
  return `${count} waited up to ${lagSeconds.toFixed(1)} s${error ? `: ${error}` : ''}${holding}`;
}

/** How full each deck with `preload` is. */
export function checkDecks({ lookups }: Services): Promise<Fullness[]> {
  return Promise.all(lookups?.preloaders.map((preloader) => preloader.fullness()) ?? []);
}
