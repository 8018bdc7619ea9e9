import type { Client } from './client.js';
import type { Cluster } from './cluster.js';

/**
 * What the rest of mcdbridge may use below the client's public calls: where a key goes, and the connection that leads
 * there. It is no part of the published interface.
 */
export type Router = Pick<
  Cluster,
  | 'servers'
  | 'namespace'
  | 'config'
  | 'rules'
  | 'locate'
  | 'ownerOf'
  | 'route'
  | 'routeTo'
  | 'serverInUse'
  | 'connectionTo'
>;

export function routerOf(client: Client): Router {
  return client.cluster;
}
