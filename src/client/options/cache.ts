// The one definition of the client's options. The config file's `cache` section and its JSON Schema come from it.
import { describeProblem } from '../../common/config-error.js';
import type { Codec } from '../codecs/codec.js';
import { codecs } from '../codecs/index.js';
import { withImport } from '../importers/index.js';
import { parseServer } from '../placement/address.js';
import { type HashName, hashes } from '../placement/hashes.js';
import { DISTRIBUTIONS } from '../placement/placement.js';
import { type Complaint, toConfigError } from './complaints.js';
import {
  checked,
  choice,
  type Field,
  flag,
  type Input,
  integer,
  matching,
  milliseconds,
  namedOrOwn,
  nonEmptyText,
  type Output,
  optional,
  parsable,
  type Section,
  seconds,
  section,
  switchable,
  text,
  withDefault,
  words,
} from './fields.js';
import { checkCertificates } from './tls.js';

/** A namespace must leave room for the 32 digits of a hashed key. */
const MAX_NAMESPACE_BYTES = 249 - 32;

const server = parsable(parseServer);

const namespace = checked(
  matching(/^[!-~\u0080-\uffff]*$/, 'must not hold whitespace or control characters'),
  (value, complain) => {
    if (Buffer.byteLength(value) > MAX_NAMESPACE_BYTES)
      complain(`is longer than ${MAX_NAMESPACE_BYTES} bytes`);
  },
);

const tls = section({
  ca: optional(nonEmptyText, "PEM text or a file; defaults to Node's trusted roots"),
  cert: optional(nonEmptyText, 'A client certificate, as PEM text or a file'),
  key: optional(nonEmptyText),
  servername: optional(text, "The name that the certificate must have; defaults to the server's host"),
  verify: withDefault(flag, true),
});

const isHash = (hash: unknown): hash is (key: Buffer) => number => typeof hash === 'function';

function isCodec(codec: unknown): codec is Codec {
  return (
    typeof (codec as Codec | null)?.encode === 'function' && typeof (codec as Codec).decode === 'function'
  );
}

const shape = {
  /** Another tool's config file, or a libmemcached option string. The options here override it. */
  import: optional(text, "Another tool's file, or a libmemcached option string; the keys here override it"),
  /** Each is `host`, `host:port`, `[::1]:port` or `/unix/path`, with an optional `/?weight`. Defaults to 127.0.0.1. */
  servers: withDefault(
    words(server, 'name at least one server'),
    ['127.0.0.1:11211'],
    'host, host:port, [::1]:port or /unix/path, each with an optional /?weight',
  ),
  /** Put before every key. */
  namespace: withDefault(namespace, '', 'Put before every key'),
  /** Says that no other application uses these servers, so a sweep may delete any key on them. */
  exclusive: withDefault(
    flag,
    false,
    'No other application uses these servers, so a sweep may delete any key on them',
  ),
  /** Seconds that a value lasts if its call gives no `ttl`. The default, 0, never expires. */
  defaultTtl: withDefault(seconds, 0, 'Seconds; 0 never expires'),
  /** With `write-once`, a `set` stores only if the key has no value. */
  mode: withDefault(choice(['overwrite', 'write-once']), 'overwrite', 'write-once makes a plain set an add'),
  /** The flags of stored text. Defaults to 0; Kamailio reads 1 as a string. */
  flags: withDefault(integer(0, 2 ** 32 - 1), 0, 'The flags of stored text; Kamailio reads 1 as a string'),
  /** Whether a key that memcached would refuse is sent as its MD5 (the default) or rejected. */
  longKeys: withDefault(
    choice(['md5', 'reject']),
    'md5',
    'What becomes of a key that memcached would refuse',
  ),
  /** The deadline of each command, connecting included. Defaults to 1000. */
  timeoutMs: withDefault(milliseconds, 1000, 'The deadline of each command, connecting included'),
  /** A shorter deadline for connecting alone. */
  connectTimeoutMs: optional(milliseconds, 'A shorter deadline for connecting alone'),
  /** Defaults to `meta`. Use `text` for twemproxy and old servers, and `binary` for SASL. */
  protocol: withDefault(
    choice(['meta', 'text', 'binary']),
    'meta',
    'text for twemproxy and old servers, binary for SASL',
  ),
  /** Sends writes as datagrams, with no answer. Such a client cannot read. */
  udp: optional(
    flag,
    "A program's client sends writes as datagrams, and cannot read; the daemon always uses TCP",
  ),
  /** The hash that places keys: a libmemcached name, or your own function. */
  hash: optional(
    namedOrOwn(hashes, isHash),
    'Left out, it is md5 for the two ketamas, and default for the rest',
  ),
  /** How a key's hash picks its server, as in libmemcached. Defaults to `modula`. */
  distribution: withDefault(choice(DISTRIBUTIONS), 'modula'),
  /** Overrides whether consistent hashing uses the weighted MD5 ring. */
  weightedRing: optional(flag, 'Overrides whether consistent hashing uses the weighted MD5 ring'),
  /** The hash that an unweighted ring is built with. Defaults to `hash`. */
  ringHash: optional(
    choice(Object.keys(hashes) as HashName[]),
    'The hash that an unweighted ring is built with, if not hash',
  ),
  /** Sorts the servers by host and port before placing keys. */
  sortHosts: withDefault(flag, false, 'Sort the servers by host and port first'),
  /** Hashes the namespace along with the key. */
  hashNamespace: withDefault(flag, false, 'Hash the namespace along with the key'),
  /** An ElastiCache or Memorystore endpoint that lists the servers, in place of `servers`. */
  discovery: optional(server, 'An ElastiCache or Memorystore endpoint, in place of servers'),
  /** How often that endpoint is asked. Defaults to a minute. */
  discoveryIntervalMs: withDefault(milliseconds, 60_000),
  /** Connects over TLS: true, or the certificates to use. */
  tls: optional(switchable(checked(tls, checkCertificates))),
  /** Logs in with SASL PLAIN under the binary protocol, and to `memcached -Y` under the others. */
  username: optional(text, 'For SASL PLAIN under the binary protocol, and memcached -Y under the others'),
  /** Goes with `username`. */
  password: optional(text),
  /** How `getValue` and `setValue` store values: a name from `codecs`, or your own. Defaults to `json`. */
  codec: withDefault(namedOrOwn(codecs, isCodec), 'json', 'For getValue and setValue'),
  /** `setValue` compresses values of this many bytes or more. */
  compressAbove: optional(integer(0, 2 ** 31 - 1), 'setValue compresses values of this many bytes or more'),
  /** Moves a dead server's keys to the others. Reads may then give stale values. */
  failover: withDefault(flag, false, "Move a dead server's keys to the others; this gives up the guarantee"),
  /** Reads give a miss when a server fails, and the error is a `lost` event. */
  errorsAsMisses: withDefault(flag, false, 'Reads give a miss when a server fails'),
  /** Connections to each server. Defaults to 1. */
  connections: withDefault(integer(1, 64), 1, 'Connections to each server'),
  /** How many commands may wait on one connection. Defaults to 250,000. */
  maxPending: withDefault(integer(1, 10_000_000), 250_000, 'Commands that may wait on one connection'),
  /** How many failed connections in a row mark a server down. Defaults to 2. */
  failureLimit: withDefault(integer(1, 1000), 2, 'Failed connections in a row that mark a server down'),
  /** The longest pause between probes of a server that is down. Defaults to 1000. */
  retryMs: withDefault(milliseconds, 1000, 'The longest pause between probes of a server that is down'),
};

// An inferred type would lose the comments above in the built declarations.
const keys: Section<typeof shape> = section(shape);

/** The `cache` section, as users write it. */
export type CacheOptions = Input<typeof keys>;
/** The `cache` section with its defaults filled in. */
export type CacheConfig = Output<typeof keys> & { hash: NonNullable<CacheOptions['hash']> };

export const cacheOptions: Field<CacheOptions, CacheConfig> = {
  json: keys.json,
  read(given, complain) {
    const config = keys.read(given, complain);
    if (typeof config.password === 'string' && config.password && config.username === undefined)
      complain('needs a username', ['password']);
    // libmemcached's KETAMA_WEIGHTED behavior, and so PHP's LIBKETAMA_COMPATIBLE, switch to MD5 too.
    const isKetama = config.distribution === 'ketama-weighted' || config.distribution === 'ketama-spy';
    return { ...config, hash: config.hash ?? (isKetama ? 'md5' : 'default') };
  },
};

/** Takes a libmemcached option string too. What has no effect here is reported as a process warning. */
export function parseCacheOptions(given: CacheOptions | string): CacheConfig {
  const { options, notes } = withImport(given, process.env);
  for (const note of notes) process.emitWarning(describeProblem(note), 'McdbridgeWarning');
  const complaints: Complaint[] = [];
  const config = cacheOptions.read(options, (message, path = []) => complaints.push({ path, message }));
  if (complaints.length > 0) throw toConfigError(complaints);
  return config;
}
