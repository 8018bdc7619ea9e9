// Removing keys from one server, whichever server the placement would choose for them.

import { MemcachedError } from '../common/errors.js';
import type { Logger } from '../common/log.js';
import type { ByteString } from '../common/write-buffer.js';
import { OWN_KEYS } from '../placement/keys.js';
import type { Cluster } from './cluster.js';
import { dumpKeys } from './dump.js';
import { gatherInOrder } from './many.js';
import { PROBE, type Server } from './server.js';

const FLUSH_ATTEMPTS = 3;
const SWEEP_BATCH = 500;

export async function deleteKeys(cluster: Cluster, server: Server, keys: ByteString[]): Promise<void> {
  // A server that is down would otherwise fail each key by itself.
  cluster.connectionTo(server);
  await gatherInOrder<ByteString, boolean>(
    keys,
    (key, resolve, reject) =>
      cluster.connectionTo(server, key).submit({ verb: 'delete', key }, resolve, reject),
    cluster.config.maxPending,
  );
}

/** A server that answers but will not flush (`memcached -F`, twemproxy) must not block its queue for ever. */
export async function flushServer(cluster: Cluster, server: Server, log: Logger): Promise<void> {
  for (let attempt = 1; ; attempt++) {
    await cluster.connectionTo(server).send(PROBE);
    try {
      await cluster.connectionTo(server).send({ verb: 'flush', expiry: 0 });
      return;
    } catch (error) {
      if (!(error instanceof MemcachedError) || error.codeName === 'TIMEOUT') throw error;
      if (attempt === FLUSH_ATTEMPTS) return log.error({ error: error.message }, 'memcached refuses a flush');
    }
  }
}

/**
 * Deletes the keys that `cluster` would read from this server, unless one of the `vouching` placements has kept them
 * true there. False, with a warning, if the server fails.
 */
export async function sweep(
  cluster: Cluster,
  server: Server,
  vouching: Cluster[],
  log: Logger,
): Promise<boolean> {
  const isHere = (placement: Cluster, key: ByteString) =>
    placement.namespace === cluster.namespace && placement.ownerOf(key) === server.name;
  const doomed: ByteString[] = [];
  let swept = 0;
  try {
    await cluster.connectionTo(server).send(PROBE);
    const listed = await dumpKeys(server.address, cluster.config, (key) => {
      if (!isHere(cluster, key) || vouching.some((other) => isHere(other, key))) return;
      if (key.startsWith(OWN_KEYS, cluster.namespace.length)) return;
      swept++;
      return doomed.push(key) === SWEEP_BATCH ? deleteKeys(cluster, server, doomed.splice(0)) : undefined;
    });
    await (listed ? deleteKeys(cluster, server, doomed) : flushServer(cluster, server, log));
    log.info(
      { server: server.name, swept: listed ? swept : 'all' },
      'swept copies that a change of placement would expose',
    );
    return true;
  } catch (error) {
    if (!(error instanceof MemcachedError)) throw error;
    log.warn({ error: error.message }, 'cannot sweep a server; it may hold stale copies');
    return false;
  }
}
