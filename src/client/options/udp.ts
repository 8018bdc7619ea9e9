import { parseServer } from '../placement/address.js';
import type { CacheConfig } from './cache.js';
import { toConfigError } from './complaints.js';

/** Throws a ConfigError for what UDP cannot do. It is no part of the schema, since a daemon uses TCP whatever `udp` says. */
export function checkUdp({ tls, username, servers }: CacheConfig): void {
  const path = servers.find((server) => parseServer(server).port === 0);
  const conflicts = [
    tls && 'cannot be used with tls: datagrams would be sent in clear',
    username !== undefined && 'cannot be used with username: memcached has no login over UDP',
    path && `cannot be used with the Unix socket ${path}`,
  ].filter((message) => typeof message === 'string');
  if (conflicts.length > 0) throw toConfigError(conflicts.map((message) => ({ path: ['udp'], message })));
}
