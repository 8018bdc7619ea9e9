import { types } from 'node:util';

/** libmemcached's return codes, as far as mcdbridge reports them. */
export const ReturnCode = {
  SUCCESS: 0,
  FAILURE: 1,
  HOST_LOOKUP_FAILURE: 2,
  CONNECTION_FAILURE: 3,
  PROTOCOL_ERROR: 8,
  CLIENT_ERROR: 9,
  SERVER_ERROR: 10,
  DATA_EXISTS: 12,
  NOTSTORED: 14,
  NOTFOUND: 16,
  MEMORY_ALLOCATION_FAILURE: 17,
  SOME_ERRORS: 19,
  NO_SERVERS: 20,
  NOT_SUPPORTED: 28,
  TIMEOUT: 31,
  BAD_KEY_PROVIDED: 33,
  E2BIG: 37,
  INVALID_ARGUMENTS: 38,
  KEY_TOO_BIG: 39,
  AUTH_FAILURE: 41,
  PARSE_ERROR: 43,
} as const;

export type CodeName = keyof typeof ReturnCode;

/** Every failure of the client. A miss or a refused conditional store is a result, never one of these. */
export class MemcachedError extends Error {
  override name = 'MemcachedError';
  /** The libmemcached return code. */
  readonly code: number;
  /** The name of `code`, such as `TIMEOUT`. */
  readonly codeName: CodeName;
  /** `host:port` or the socket's path; undefined when the failure came before a server was chosen. */
  readonly server: string | undefined;
  /** The message without the server's name. */
  readonly reason: string;

  constructor(codeName: CodeName, reason: string, details: { server?: string; cause?: unknown } = {}) {
    const { server, cause } = details;
    super(server ? `memcached ${server}: ${reason}` : reason, cause === undefined ? undefined : { cause });
    this.code = ReturnCode[codeName];
    this.codeName = codeName;
    this.server = server;
    this.reason = reason;
  }
}

/** Whether the fault lies with a server or the way to it, and not with the request. */
export function isServerFault(error: unknown): error is MemcachedError {
  return error instanceof MemcachedError && (error.server !== undefined || error.codeName === 'NO_SERVERS');
}

/** A mistake in what the operator set up. The message names the cause, and retrying will not help. */
export class SetupError extends Error {
  override name = 'SetupError';
}

export function messageOf(error: unknown): string {
  // Under Jest, Node's own errors are no instances of the global Error.
  if (!(error instanceof Error || types.isNativeError(error))) return String(error);
  // A host with several addresses fails with an AggregateError that has no message of its own.
  const causes = 'errors' in error && Array.isArray(error.errors) ? error.errors : [];
  return error.message || causes.map(messageOf).join('; ');
}

/** For `.catch()`, where the failure is reported elsewhere or changes nothing. */
export function ignore(): undefined {
  return undefined;
}
