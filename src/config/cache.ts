import { z } from 'zod';
import type { Codec } from '../client/codecs/codec.js';
import { codecs } from '../client/codecs/index.js';
import { parseServer } from '../client/placement/address.js';
import { type HashName, hashes } from '../client/placement/hashes.js';
import { DISTRIBUTIONS } from '../client/placement/placement.js';
import { describeProblem } from './config-error.js';
import {
  asFlag,
  choice,
  flag,
  integer,
  milliseconds,
  namedOrOwn,
  parsable,
  seconds,
  section,
  validate,
} from './fields.js';
import { withImport } from './import/index.js';
import { checkCertificates, pem } from './tls.js';

/** A namespace must leave room for the 32 digits of a hashed key. */
const MAX_NAMESPACE_BYTES = 249 - 32;

const servers = z
  .preprocess(
    (value: string | readonly string[]) =>
      typeof value === 'string' ? value.split(/[\s,]+/).filter(Boolean) : value,
    z.array(parsable(parseServer)).min(1, { error: 'name at least one server' }),
  )
  .meta({ shorthand: 'string' });

const namespace = z
  .string()
  .regex(/^[!-~\u0080-\uffff]*$/, { error: 'must not hold whitespace or control characters' })
  .refine((text) => Buffer.byteLength(text) <= MAX_NAMESPACE_BYTES, {
    error: `is longer than ${MAX_NAMESPACE_BYTES} bytes`,
  });

const tlsSettings = section({
  ca: pem.describe("PEM text or a file; defaults to Node's trusted roots"),
  cert: pem.describe('A client certificate, as PEM text or a file'),
  key: pem,
  servername: z
    .string()
    .optional()
    .describe("The name that the certificate must have; defaults to the server's host"),
  verify: flag().default(true),
}).superRefine(checkCertificates);

const tls = z
  .preprocess(
    (value: boolean | z.input<typeof tlsSettings>) =>
      asFlag(value) === true ? {} : asFlag(value) === false ? undefined : value,
    tlsSettings.optional(),
  )
  .meta({ shorthand: 'boolean' });

function isCodec(codec: unknown): codec is Codec {
  return (
    typeof (codec as Codec | null)?.encode === 'function' && typeof (codec as Codec).decode === 'function'
  );
}

export const cacheSchema = section({
  import: z
    .string()
    .optional()
    .describe("Another tool's file, or a libmemcached option string; the keys here override it"),
  servers: servers
    .default(['127.0.0.1:11211'])
    .describe('host, host:port, [::1]:port or /unix/path, each with an optional /?weight'),
  namespace: namespace.default('').describe('Put before every key'),
  exclusive: flag()
    .default(false)
    .describe('No other application uses these servers, so a sweep may delete any key on them'),
  defaultTtl: seconds().default(0).describe('Seconds; 0 never expires'),
  mode: choice(['overwrite', 'write-once'])
    .default('overwrite')
    .describe('write-once makes a plain set an add'),
  flags: integer(0, 2 ** 32 - 1)
    .default(0)
    .describe('The flags of stored text; Kamailio reads 1 as a string'),
  longKeys: choice(['md5', 'reject'])
    .default('md5')
    .describe('What becomes of a key that memcached would refuse'),
  timeoutMs: milliseconds().default(1000).describe('The deadline of each command, connecting included'),
  connectTimeoutMs: milliseconds().optional().describe('A shorter deadline for connecting alone'),
  protocol: choice(['meta', 'text', 'binary'])
    .default('meta')
    .describe('text for twemproxy and old servers, binary for SASL'),
  hash: namedOrOwn(hashes, (hash): hash is (key: Buffer) => number => typeof hash === 'function')
    .optional()
    .describe('Left out, it is md5 for the two ketamas, and default for the rest'),
  distribution: choice(DISTRIBUTIONS).default('modula'),
  weightedRing: flag().optional().describe('Overrides whether consistent hashing uses the weighted MD5 ring'),
  ringHash: choice(Object.keys(hashes) as HashName[])
    .optional()
    .describe('The hash that an unweighted ring is built with, if not hash'),
  sortHosts: flag().default(false).describe('Sort the servers by host and port first'),
  hashNamespace: flag().default(false).describe('Hash the namespace along with the key'),
  discovery: parsable(parseServer)
    .optional()
    .describe('An ElastiCache or Memorystore endpoint, in place of servers'),
  discoveryIntervalMs: milliseconds().default(60_000),
  tls: tls.optional(),
  username: z
    .string()
    .optional()
    .describe('For SASL PLAIN under the binary protocol, and memcached -Y under the others'),
  password: z.string().optional(),
  codec: namedOrOwn(codecs, isCodec).default('json').describe('For getValue and setValue'),
  compressAbove: integer(0, 2 ** 31 - 1)
    .optional()
    .describe('setValue compresses values of this many bytes or more'),
  failover: flag()
    .default(false)
    .describe("Move a dead server's keys to the others; this gives up the guarantee"),
  errorsAsMisses: flag().default(false).describe('Reads give a miss when a server fails'),
  connections: integer(1, 64).default(1).describe('Connections to each server'),
  maxPending: integer(1, 10_000_000).default(250_000).describe('Commands that may wait on one connection'),
  failureLimit: integer(1, 1000).default(2).describe('Failed connections in a row that mark a server down'),
  retryMs: milliseconds().default(1000).describe('The longest pause between probes of a server that is down'),
})
  .refine(({ username, password }) => username !== undefined || !password, {
    path: ['password'],
    error: 'needs a username',
  })
  .transform((config) => ({
    ...config,
    // libmemcached's KETAMA_WEIGHTED behavior, and so PHP's LIBKETAMA_COMPATIBLE, switch to MD5 too.
    hash: config.hash ?? (config.distribution.startsWith('ketama') ? ('md5' as const) : ('default' as const)),
  }));

/** The `cache` section, as users write it. */
export type CacheOptions = z.input<typeof cacheSchema>;
/** The `cache` section with its defaults filled in. */
export type CacheConfig = z.output<typeof cacheSchema>;

/** Takes a libmemcached option string too. What has no effect here is reported as a process warning. */
export function parseCacheOptions(given: CacheOptions | string): CacheConfig {
  const { options, notes } = withImport(given, process.env);
  for (const note of notes) process.emitWarning(describeProblem(note), 'McdbridgeWarning');
  return validate(cacheSchema, options);
}
