import { invalid } from '../../src/client/commands/arguments.js';
import type { Ttl } from '../../src/client/commands/expiry.js';
import { type Complaint, toConfigError } from '../../src/client/options/complaints.js';
import {
  integer,
  isMapping,
  milliseconds,
  type Output,
  optional,
  parsable,
  section,
  withDefault,
  words,
} from '../../src/client/options/fields.js';
import type { ServerAddress } from '../../src/client/placement/address.js';
import { formatEndpoint, parseEndpoint } from '../../src/common/endpoint.js';
import type { MemcachedError } from '../../src/common/errors.js';
import { suggestion } from '../../src/common/suggestion.js';

const DEFAULT_PORT = 22133;

/** For `new KestrelClient`. */
export interface KestrelOptions {
  /** `host` or `host:port`, as a list or with commas. Defaults to `127.0.0.1:22133`. */
  servers?: string | readonly string[];
  /** The deadline of a put. A read has this on top of the time that the server may hold it. Defaults to 1000. */
  timeoutMs?: number;
  /** A shorter deadline for connecting alone. */
  connectTimeoutMs?: number;
  /** How long a server that failed is passed over, while another works. Defaults to 5000. */
  retryMs?: number;
  /** Reads in progress and open items, on each server. Each has a connection. Defaults to 256. */
  maxReaders?: number;
}

/** For `put`. */
export interface PutOptions {
  /** Seconds, or a moment, after which the server may drop the item. Left out, it never expires. */
  ttl?: Ttl;
}

/** For `take`, `peek` and `open`. */
export interface WaitOptions {
  /** How long to wait for an item. It may be Infinity, and defaults to 0. */
  waitMs?: number;
  /** Ends the wait. The call then rejects with the signal's reason. */
  signal?: AbortSignal;
}

/** For `consume`. */
export interface ConsumeOptions {
  /** Ends the loop, once the item in hand has been handled and confirmed. */
  signal?: AbortSignal;
  /** Told of each failed confirm, and once of each outage. If it throws, so does the loop. Defaults to a process warning. */
  onError?: (error: MemcachedError) => void;
}

export function parseAddress(text: string): ServerAddress {
  const endpoint = parseEndpoint(text, DEFAULT_PORT);
  if (endpoint.port === 0) throw new Error('port 0 is not a server');
  return { name: formatEndpoint(endpoint), ...endpoint, weight: 1 };
}

const keys = section({
  servers: withDefault(words(parsable(parseAddress), 'name at least one server'), ['127.0.0.1']),
  timeoutMs: withDefault(milliseconds, 1000),
  connectTimeoutMs: optional(milliseconds),
  retryMs: withDefault(milliseconds, 5000),
  maxReaders: withDefault(integer(1, 65_535), 256),
});

export type KestrelConfig = Output<typeof keys>;

export function parseOptions(options: KestrelOptions): KestrelConfig {
  const complaints: Complaint[] = [];
  const config = keys.read(options, (message, path = []) => complaints.push({ path, message }));
  if (complaints.length > 0) throw toConfigError(complaints);
  return config;
}

/** Passing over `take(queue, 5000)` or `{ timeout: 5000 }` would silently not wait. */
export function checkCallOptions(options: object, names: string[]): void {
  if (!isMapping(options) || options instanceof Date || options instanceof AbortSignal)
    throw invalid(`options must be an object, such as { ${names[0]} }`);
  for (const name in options)
    if (!names.includes(name)) throw invalid(`unknown option ${name}; ${suggestion(name, names)}`);
  const { waitMs = 0, signal, onError } = options;
  if (typeof waitMs !== 'number' || !(waitMs >= 0)) throw invalid('waitMs must be a number, 0 or more');
  if (signal !== undefined && !(isMapping(signal) && 'aborted' in signal))
    throw invalid('signal must be an AbortSignal');
  if (onError !== undefined && typeof onError !== 'function') throw invalid('onError must be a function');
}
