// Removing keys from one server, whichever server the placement would choose for them.

import type { ByteString } from '../../common/bytes.js';
import { MemcachedError } from '../../common/errors.js';
import type { Cluster } from '../cluster.js';
import { gatherInOrder } from '../commands/many.js';
import { PROBE, type Server } from '../connection/server.js';

const FLUSH_ATTEMPTS = 3;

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

/** Resolves with the refusal if a server answers but will not flush, as `memcached -F` and twemproxy do. */
export async function flushServer(
  cluster: Cluster,
  server: Server,
  expiry = 0,
): Promise<MemcachedError | undefined> {
  for (let attempt = 1; ; attempt++) {
    await cluster.connectionTo(server).send(PROBE);
    try {
      await cluster.connectionTo(server).send({ verb: 'flush', expiry });
      return undefined;
    } catch (error) {
      if (!(error instanceof MemcachedError) || error.codeName === 'TIMEOUT') throw error;
      if (attempt === FLUSH_ATTEMPTS) return error;
    }
  }
}
