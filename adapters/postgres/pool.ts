import pg from 'pg';
import { ignore } from '../../src/common/deadline.js';
import { clientConfig } from './connect.js';

export function openPool(url: string, purpose: string, max: number, timeoutMs: number): pg.Pool {
  const pool = new pg.Pool({
    ...clientConfig(url, purpose, 2 * timeoutMs),
    max,
    connectionTimeoutMillis: timeoutMs,
    idleTimeoutMillis: 60_000,
    allowExitOnIdle: true,
  });
  // The pool drops a broken connection by itself, and a query on one fails where it is awaited.
  return pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
}
