// How the commands word a store's failure, and what they suggest.
import pg from 'pg';
import { faultOf } from '../adapters/postgres/connection/index.js';
import { PartialFailure } from '../src/client/commands/many.js';
import type { CacheConfig } from '../src/client/options/cache.js';
import { parseServer } from '../src/client/placement/address.js';
import { isServerFault, MemcachedError, messageOf, ReturnCode } from '../src/common/errors.js';

export interface Failure {
  message: string;
  remedy?: string;
}

/** By the client's return code. */
export const MEMCACHED_REMEDIES: Record<number, string> = {
  [ReturnCode.HOST_LOOKUP_FAILURE]: 'check its name in cache.servers, and DNS',
  [ReturnCode.CONNECTION_FAILURE]: 'start it, or correct cache.servers',
  [ReturnCode.TIMEOUT]: 'check whether it is frozen or overloaded, or a firewall drops the packets',
  [ReturnCode.AUTH_FAILURE]: 'check cache.username and cache.password; SASL needs "protocol: binary"',
  [ReturnCode.PROTOCOL_ERROR]: 'try "protocol: text"',
};

/** Undefined unless the error is a failure to reach PostgreSQL, or to log in. `key` is the setting with its URL. */
export function postgresRemedy(error: unknown, key = 'postgres.url (or directUrl)'): string | undefined {
  switch (faultOf(error)) {
    case 'login':
      return `check ${key} for the role, the password and the database, and the server's pg_hba.conf`;
    case 'outage':
      return `check ${key}, and that PostgreSQL is running and within reach`;
    case 'full':
      return 'free some connections, or raise max_connections or the connection limit of the role or the database';
    default:
      return undefined;
  }
}

/** One for each store or server that the error is about. */
export function describeFailure(error: unknown): Failure[] {
  if (error instanceof PartialFailure) {
    const byServer = new Map([...error.failures.values()].map((failure) => [failure.server, failure]));
    return [...byServer.values()].flatMap(describeFailure);
  }
  const message = messageOf(error);
  if (error instanceof EndpointFailure)
    return [{ message, remedy: 'bring it back, or check cache.discovery and the login' }];
  if (isServerFault(error)) return [{ message, remedy: MEMCACHED_REMEDIES[error.code] }];
  if (error instanceof pg.DatabaseError) return [{ message: `PostgreSQL: ${message}` }];
  return [{ message, remedy: postgresRemedy(error) }];
}

class EndpointFailure extends MemcachedError {}

/** For `.catch()`. The client calls the discovery endpoint a memcached, which sends people to the wrong host. */
export function blameEndpoint({ discovery }: CacheConfig): (error: unknown) => never {
  return (error) => {
    const names = discovery === undefined ? [] : [discovery, parseServer(discovery).name];
    if (!isServerFault(error) || !names.includes(error.server ?? '')) throw error;
    throw new EndpointFailure(error.codeName, `discovery endpoint ${discovery}: ${error.reason}`, {
      cause: error,
    });
  };
}
