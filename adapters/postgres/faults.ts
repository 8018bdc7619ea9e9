// node-postgres's errors name neither PostgreSQL nor the deadline that passed. These do.
import pg from 'pg';
import { messageOf, SetupError } from '../../src/common/errors.js';
import { tlsFault } from './tls-faults.js';

/** PostgreSQL could not be connected to, has stopped answering, or has dropped the connection. */
export class PostgresOutage extends Error {}

/** The role, its password or the database is wrong. */
export class LoginRefused extends SetupError {}

// node-postgres gives these no code.
const TIMED_OUT = /^(timeout expired|timeout exceeded when|Query read timeout|Connection terminated due to)/;
const DROPPED = /^(Connection terminated|Client .* is not queryable)/;

/** Refusals that no password would mend, by the server's words. The first that fits applies. */
const NOT_ADMITTED: [RegExp, string][] = [
  [
    /valid client certificate|^certificate authentication/,
    'give the URL an sslcert and sslkey that the server accepts for this role',
  ],
  [
    /pg_hba\.conf.*(no encryption|SSL off)$/,
    'the server does not admit this host, role and database without TLS: take sslmode=disable out of the URL if it is there, or add a line to pg_hba.conf',
  ],
  [/pg_hba\.conf/, 'add a line for this host, role and database to pg_hba.conf'],
  [
    /\b(SSL|TLS)\b.* required|connection is insecure/i,
    'the server demands TLS: put sslmode=require in the URL',
  ],
];

/** For a failure to get a connection, which had `timeoutMs`. */
export function connectFault(error: unknown, timeoutMs: number): Error {
  if (error instanceof SetupError) return error;
  const reason = TIMED_OUT.test(messageOf(error)) ? `no answer within ${timeoutMs} ms` : messageOf(error);
  const message = `cannot connect to PostgreSQL: ${reason}`;
  const [, remedy] =
    NOT_ADMITTED.find(([sign]) => error instanceof pg.DatabaseError && sign.test(reason)) ?? [];
  if (remedy) return new SetupError(`${message}; ${remedy}`);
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
