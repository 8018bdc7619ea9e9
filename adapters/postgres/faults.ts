// node-postgres's errors name neither PostgreSQL nor the deadline that passed. These do.
import pg from 'pg';
import { messageOf, SetupError } from '../../src/common/errors.js';
import { tlsFault } from './tls-faults.js';

/** PostgreSQL could not be connected to, has stopped answering, or has dropped the connection. */
export class PostgresOutage extends Error {}

/** The role, its password or the database is wrong, or the server does not admit this host. */
export class LoginRefused extends SetupError {}

// node-postgres gives these no code.
const TIMED_OUT = /^(timeout expired|timeout exceeded when|Query read timeout|Connection terminated due to)/;
const DROPPED = /^(Connection terminated|Client .* is not queryable)/;

/** For a failure to get a connection, which had `timeoutMs`. */
export function connectFault(error: unknown, timeoutMs: number): Error {
  if (error instanceof SetupError) return error;
  const reason = TIMED_OUT.test(messageOf(error)) ? `no answer within ${timeoutMs} ms` : messageOf(error);
  const message = `cannot connect to PostgreSQL: ${reason}`;
  // Classes 28 and 3D: wrong role or password, no such database.
  if (error instanceof pg.DatabaseError && /^(28|3D)/.test(error.code ?? ''))
    return new LoginRefused(message);
  return tlsFault(error) ?? new PostgresOutage(message, { cause: error });
}

/** For a failure of a query, which had `timeoutMs`. What the server itself has said stays as it is. */
export function queryFault(error: unknown, timeoutMs: number): unknown {
  if (!(error instanceof Error) || error instanceof pg.DatabaseError) return error;
  if (TIMED_OUT.test(error.message))
    return new PostgresOutage(`PostgreSQL gave no answer within ${timeoutMs} ms`, { cause: error });
  return DROPPED.test(error.message) || 'syscall' in error
    ? new PostgresOutage(`lost the connection to PostgreSQL: ${error.message}`, { cause: error })
    : error;
}
