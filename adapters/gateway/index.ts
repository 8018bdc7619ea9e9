import { type Listener, listen } from '../../src/common/listener.js';
import { GatewayConnection } from './connection.js';
import type { GatewayOptions } from './replies.js';
import { GatewayStats } from './stats.js';
import { Window } from './window.js';

export type { GatewayOptions, Listener };

/**
 * Serves memcached's text protocol as if it were one server, in front of the whole cluster and the lookups.
 *
 * @example
 * const gateway = await startGateway({ address: '127.0.0.1:11212', services: { client, lookups } });
 * await gateway.close();
 */
export function startGateway(options: GatewayOptions): Promise<Listener> {
  const stats = new GatewayStats();
  const load = { keys: 0 };
  return listen(
    'gateway',
    options,
    (socket, hold) => new GatewayConnection(socket, hold, new Window(load), options, stats),
  );
}
