// What an invalidator does as it starts, for a daemon that has no database to record its placement in.
import { isDeepStrictEqual } from 'node:util';
import { sweep } from '../../src/client/clearing.js';
import { Cluster } from '../../src/client/cluster.js';
import type { Server } from '../../src/client/server.js';
import { ignore } from '../../src/common/deadline.js';
import type { Logger } from '../../src/common/log.js';
import type { CacheConfig } from '../../src/config/cache.js';
import { md5 } from '../../src/placement/hashes.js';
import { OWN_KEYS } from '../../src/placement/keys.js';
import { rulesOf } from '../../src/placement/placement.js';

/** Holds a digest of the placement that its server was last swept for. */
const SWEPT = `${OWN_KEYS}swept`;
/** How far apart the daemons that make one change may be. */
const SWEPT_SECONDS = 3600;

/** Only the first daemon to make a change sweeps. A later one would delete what the first has stored since. */
export async function sweepOnce(current: Cluster, cache: CacheConfig, log: Logger): Promise<void> {
  if (isDeepStrictEqual(rulesOf(cache), rulesOf(current.config))) return;
  const digest = md5(JSON.stringify(rulesOf(cache))).toString('hex');
  const next = new Cluster(cache);

  async function isSwept(server: Server): Promise<boolean> {
    const { key, connection } = next.routeTo(server, SWEPT);
    return (await connection.send({ verb: 'get', key })) === digest;
  }

  async function mark(cluster: Cluster, server: Server): Promise<void> {
    const { key, connection } = cluster.routeTo(server, SWEPT);
    await connection.send({
      verb: 'store',
      mode: 'set',
      key,
      value: digest,
      flags: 0,
      expiry: SWEPT_SECONDS,
    });
  }

  const sweeps = next.servers.map(async (server) => {
    if (await isSwept(server).catch(ignore)) return;
    if (await sweep(next, server, [current], log)) await mark(next, server).catch(ignore);
  });
  await Promise.all(sweeps).finally(() => next.close());
  // What we leave behind must not pass for swept if the old placement returns.
  const stays = ({ name }: Server) =>
    next.namespace === current.namespace && next.servers.some((server) => server.name === name);
  await Promise.allSettled(
    current.servers.filter((server) => !stays(server)).map((server) => mark(current, server)),
  );
}
