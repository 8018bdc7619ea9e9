import net from 'node:net';
import { tls } from '../../common/builtins.js';
import type { CacheConfig } from '../options/cache.js';
import { secureContextOf } from '../options/tls.js';
import type { ServerAddress } from '../placement/address.js';

const KEEPALIVE_MS = 30_000;

/** Opens a socket. With `onread` it reads straight into the caller's buffers, past the stream machinery. */
export function dial(
  { host, port }: ServerAddress,
  config: CacheConfig,
  onread?: net.OnReadOpts,
): net.Socket {
  const target = { ...(port === 0 ? { path: host } : { host, port }), onread };
  const socket = config.tls
    ? tls().connect({
        ...target,
        secureContext: secureContextOf(config.tls),
        servername: config.tls.servername ?? (port === 0 || net.isIP(host) ? undefined : host),
        rejectUnauthorized: config.tls.verify,
      })
    : net.connect(target);
  return socket.setNoDelay(true).setKeepAlive(true, KEEPALIVE_MS);
}
