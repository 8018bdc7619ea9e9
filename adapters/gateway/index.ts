import { type Listener, listen } from '../../src/common/listener.js';
import { GatewayConnection } from './connection.js';
import type { GatewayOptions } from './replies.js';
import { GatewayStats } from './stats.js';

export type { GatewayOptions, Listener };

/** Stands in for one memcached, in front of the whole cluster and the lookups. */
export function startGateway(options: GatewayOptions): Promise<Listener> {
  const stats = new GatewayStats();
  return listen('gateway', options, (socket) => new GatewayConnection(socket, options, stats));
}
