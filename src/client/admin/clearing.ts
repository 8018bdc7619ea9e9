// Removing keys from one server, whichever server the placement would choose for them.

import type { ByteString } from '../../common/bytes.js';
import { MemcachedError } from '../../common/errors.js';
import { gatherInOrder } from '../commands/many.js';
import { PROBE, type Server } from '../connection/server.js';
import type { Router } from '../router.js';

const FLUSH_ATTEMPTS = 3;

export async function deleteKeys(router: Router, server: Server, keys: ByteString[]): Promise<void> {
  // A server that is down would otherwise fail each key by itself.
  router.connectionTo(server);
  await gatherInOrder<ByteString, boolean>(
    keys,
    (key, resolve, reject) =>
      router.connectionTo(server, key).submit({ verb: 'delete', key }, resolve, reject),
    router.config.maxPending,
  );
}

/** Resolves with the refusal if a server answers but will not flush, as `memcached -F` and twemproxy do. */
export async function flushServer(
  router: Router,
  server: Server,
  expiry = 0,
): Promise<MemcachedError | undefined> {
  for (let attempt = 1; ; attempt++) {
    await router.connectionTo(server).send(PROBE);
    try {
      await router.connectionTo(server).send({ verb: 'flush', expiry });
      return undefined;
    } catch (error) {
      if (!(error instanceof MemcachedError) || error.codeName === 'TIMEOUT') throw error;
      if (attempt === FLUSH_ATTEMPTS) return error;
    }
  }
}
