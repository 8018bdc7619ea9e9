// What PostgreSQL's failures mean. node-postgres's own errors name neither PostgreSQL nor the deadline that passed.
import pg from 'pg';
import { NoAnswer } from '../../../src/common/deadline.js';
import { messageOf, SetupError } from '../../../src/common/errors.js';
import { tlsFault } from './tls-faults.js';

/** PostgreSQL could not be connected to, has stopped answering, or has dropped the connection. */
export class PostgresOutage extends Error {}

/** The role, its password or the database is wrong, or the role may not connect to that database. */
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
  if (error instanceof SetupError || error instanceof TypeError) return error;
  const reason = TIMED_OUT.test(messageOf(error)) ? `no answer within ${timeoutMs} ms` : messageOf(error);
  const message = `cannot connect to PostgreSQL: ${reason}`;
  const [, remedy] =
    NOT_ADMITTED.find(([sign]) => error instanceof pg.DatabaseError && sign.test(reason)) ?? [];
  if (remedy) return new SetupError(`${message}; ${remedy}`);
  if (isFault(error, 'login', 'denied')) return new LoginRefused(message);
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

/** What a failure means for whoever has to handle it. */
export type Fault =
  /** PostgreSQL is down, starting, silent or out of reach. */
  | 'outage'
  /** It has no connection to spare. */
  | 'full'
  | 'login'
  /** Any other mistake in what the operator set up. The message names the remedy. */
  | 'setup'
  | 'denied'
  /** A schema, table, column, function or type does not exist. */
  | 'undefined'
  /** The statement cannot be run as it is written. */
  | 'invalid'
  /** A value does not fit its type or its domain. */
  | 'bad value'
  /** Other objects depend on what was to be dropped. */
  | 'depended on'
  | 'lock timeout'
  | 'deadlock'
  /** By `statement_timeout`, or by another session. */
  | 'cancelled'
  /** Any other error that the server has sent. */
  | 'refused'
  /** Not PostgreSQL's doing: a bug, as a rule. */
  | 'unknown';

/** By SQLSTATE. The first that fits applies. */
const FAULTS: [RegExp, Fault][] = [
  [/^(08|57P|25P03)/, 'outage'],
  [/^53300/, 'full'],
  [/^(28|3D)/, 'login'],
  [/^42501/, 'denied'],
  [/^(3F000|42P01|42703|42883|42704)/, 'undefined'],
  [/^55P03/, 'lock timeout'],
  [/^(42|0A|54|55)/, 'invalid'],
  [/^(22|23502|23514)/, 'bad value'],
  [/^2BP01/, 'depended on'],
  [/^40P01/, 'deadlock'],
  [/^57014/, 'cancelled'],
];

/** The one place that reads SQLSTATEs. It looks through an error that only wraps its cause. */
export function faultOf(error: unknown): Fault {
  if (error instanceof pg.DatabaseError)
    return FAULTS.find(([codes]) => codes.test(error.code ?? ''))?.[1] ?? 'refused';
  if (error instanceof SetupError) return error instanceof LoginRefused ? 'login' : 'setup';
  const cause = error instanceof Error && error.cause !== undefined ? faultOf(error.cause) : 'unknown';
  if (error instanceof PostgresOutage) return cause === 'full' ? cause : 'outage';
  return error instanceof NoAnswer ? 'outage' : cause;
}

export const isFault = (error: unknown, ...faults: Fault[]) => faults.includes(faultOf(error));

/** Whether PostgreSQL cannot be asked for now, and trying again may help. */
export const isOutage = (error: unknown) => isFault(error, 'outage', 'full');

/** Whether the fault lies in a user's query, or in what it names. */
export const isBadQuery = (error: unknown) =>
  isFault(error, 'setup', 'denied', 'undefined', 'invalid', 'bad value');

/** For `.catch()`: gives undefined for these faults, and rethrows any other. */
export function ignoring(...faults: Fault[]): (error: unknown) => undefined {
  return (error) => {
    if (!isFault(error, ...faults)) throw error;
  };
}
