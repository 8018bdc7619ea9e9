import { z } from 'zod';
import { parseServer } from '../placement/address.js';
import { choice, integer, milliseconds, parsable, seconds, section, validate } from './fields.js';

/** A namespace must leave room for the 32 digits of a hashed key. */
const MAX_NAMESPACE_BYTES = 249 - 32;

const servers = z.preprocess(
  (value: string | readonly string[]) =>
    typeof value === 'string' ? value.split(/[\s,]+/).filter(Boolean) : value,
  z.array(parsable(parseServer)).min(1, { error: 'name at least one server' }),
);

const namespace = z
  .string()
  .regex(/^[!-~\u0080-\uffff]*$/, { error: 'must not hold whitespace or control characters' })
  .refine((text) => Buffer.byteLength(text) <= MAX_NAMESPACE_BYTES, {
    error: `is longer than ${MAX_NAMESPACE_BYTES} bytes`,
  });

export const cacheSchema = section({
  servers: servers
    .default(['127.0.0.1:11211'])
    .describe('host, host:port, [::1]:port or /unix/path, each with an optional /?weight'),
  namespace: namespace.default('').describe('Put before every key'),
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
  protocol: choice(['meta']).default('meta'),
  hash: choice(['default']).default('default'),
  distribution: choice(['modula']).default('modula'),
  username: z.string().optional().describe('For memcached -Y'),
  password: z.string().optional(),
  connections: integer(1, 64).default(1).describe('Connections to each server'),
  maxPending: integer(1, 10_000_000).default(250_000).describe('Commands that may wait on one connection'),
  failureLimit: integer(1, 1000).default(2).describe('Failed connections in a row that mark a server down'),
  retryMs: milliseconds().default(1000).describe('The longest pause between probes of a server that is down'),
});

/** The `cache` section, as users write it. */
export type CacheOptions = z.input<typeof cacheSchema>;
/** The `cache` section with its defaults filled in. */
export type CacheConfig = z.output<typeof cacheSchema>;

export function parseCacheOptions(options: CacheOptions): CacheConfig {
  return validate(cacheSchema, options);
}
