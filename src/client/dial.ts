import net from 'node:net';
import type { CacheConfig } from '../config/cache.js';
import type { ServerAddress } from '../placement/address.js';

const KEEPALIVE_MS = 30_000;

/** Opens a socket that reads straight into the caller's buffers, past the stream machinery. */
export function dial(
  { host, port }: ServerAddress,
  _config: CacheConfig,
  onread: net.OnReadOpts,
): net.Socket {
  const target = port === 0 ? { path: host } : { host, port };
  return net
    .connect({ ...target, onread })
    .setNoDelay(true)
    .setKeepAlive(true, KEEPALIVE_MS);
}
