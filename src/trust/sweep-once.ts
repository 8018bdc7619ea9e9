// The sweep after a change of servers, for a daemon that has no database to record its placement in.

import { randomUUID } from 'node:crypto';
import { Cluster } from '../client/cluster.js';
import type { Server } from '../client/connection/server.js';
import type { CacheConfig } from '../client/options/cache.js';
import { md5 } from '../client/placement/hashes.js';
import { OWN_KEYS } from '../client/placement/keys.js';
import { placeAlike, rulesOf } from '../client/placement/placement.js';
import type { Router } from '../client/router.js';
import { ignore, MemcachedError, messageOf } from '../common/errors.js';
import type { Logger } from '../common/log.js';
import { ownsWholeNamespace, sweep } from './sweep.js';

/** Holds a digest of the placement that its server was last swept for. */
const SWEPT = `${OWN_KEYS}swept`;
/** How far apart the daemons that make one change may be. */
const SWEPT_SECONDS = 3600;
/** Each waits 10 s for a server that is busy listing its keys for someone else. */
const ATTEMPTS = 30;

/** Only the first daemon to make a change sweeps. A later one would delete what the first has stored since. */
export async function sweepOnce(
  current: Router,
  cache: CacheConfig,
  log: Logger,
  signal: AbortSignal,
): Promise<void> {
  if (placeAlike(cache, current.config)) return;
  const warn = (fields: object) => log.warn({ ...fields }, 'a server was not swept, and may hold old copies');
  if (!ownsWholeNamespace(cache))
    return warn({ reason: 'no key is known to be ours', remedy: 'set cache.namespace or cache.exclusive' });
  const digest = md5(JSON.stringify(rulesOf(cache))).toString('hex');
  const order = { id: randomUUID(), ours: [], stale: [], keptBy: [current.config] };
  const next = new Cluster(cache);

  async function isSwept(server: Server): Promise<boolean> {
    const { key, connection } = next.routeTo(server, SWEPT);
    return (await connection.send({ verb: 'get', key })) === digest;
  }

  async function mark(router: Router, server: Server): Promise<void> {
    const { key, connection } = router.routeTo(server, SWEPT);
    await connection.send({
      verb: 'store',
      mode: 'set',
      key,
      value: digest,
      flags: 0,
      expiry: SWEPT_SECONDS,
    });
  }

  async function sweepServer(server: Server, attempt = 1): Promise<void> {
    try {
      if (await isSwept(server)) return;
      const { deleted, leftovers } = await sweep(cache, server.name, order, signal);
      if (leftovers) throw new Error('it does not list its keys');
      log.info({ server: server.name, deleted }, 'swept copies that may have been stale');
      await mark(next, server).catch(ignore);
    } catch (error) {
      const busy = error instanceof MemcachedError && error.codeName === 'SERVER_ERROR';
      if (busy && attempt < ATTEMPTS) return sweepServer(server, attempt + 1);
      warn({ server: server.name, reason: messageOf(error), remedy: 'restart it' });
    }
  }

  await Promise.all(next.servers.map((server) => sweepServer(server))).finally(() => next.close());
  // What we leave behind must not pass for swept if the old placement returns.
  const stays = ({ name }: Server) =>
    next.namespace === current.namespace && next.servers.some((server) => server.name === name);
  await Promise.allSettled(
    current.servers.filter((server) => !stays(server)).map((server) => mark(current, server)),
  );
}
