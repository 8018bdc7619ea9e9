import { z } from 'zod';
import { cacheOptions } from '../client/options/cache.js';
import { checkCertificates } from '../client/options/tls.js';
import { parseServer } from '../client/placement/address.js';
import { parseEndpoint } from '../common/endpoint.js';
import { parseKeyPattern, parseKeyTemplate } from '../common/key-template.js';
import { isLoopback, parseAllowList, parseListenAddress, reaches } from '../common/peers.js';
import {
  choice,
  flag,
  fromField,
  integer,
  list,
  milliseconds,
  parsable,
  refusing,
  seconds,
  section,
} from './fields.js';
import { poolSection } from './pool.js';
import { refreshEntry } from './refresh.js';
import { lookupFor, servedEntry } from './serve.js';

const postgresUrl = z.string().regex(/^(postgres(ql)?:\/\/|socket:|\/)/i, {
  error: 'expected a URL such as postgres://user:password@host/database',
});

const certificate = { cert: z.string().min(1).describe('PEM text or a file'), key: z.string().min(1) };

const linkTls = section({
  ...certificate,
  rootCert: z
    .string()
    .min(1)
    .optional()
    .describe("A file on the database's host; with it, the database verifies cert"),
}).superRefine(refusing(checkCertificates));

const postgres = section({
  url: postgresUrl,
  directUrl: postgresUrl.optional().describe('For the invalidator, when url leads to a transaction pooler'),
  lookupTimeoutMs: milliseconds().default(1000).describe("The deadline of a lookup's query"),
  lookupConnections: integer(1, 1000).default(8).describe('How many lookup queries run at once'),
  linkPassword: z
    .string()
    .regex(/^[^\0]+$/, { error: 'cannot be empty' })
    .optional()
    .describe('Needed with listen.sql'),
  linkAddress: list(parsable(parseEndpoint))
    .optional()
    .describe('listen.sql as the database sees it; several are tried in order'),
  linkTls: linkTls.optional().describe('Makes the link require TLS'),
  linkTimeoutMs: milliseconds().default(3000).describe('How long a function waits for the daemon'),
  lockTimeoutMs: milliseconds()
    .default(3000)
    .describe('The longest that install holds up the writers of a table'),
  repair: flag().optional().describe('false leaves all DDL to install; defaults to true'),
  maxLagMs: milliseconds()
    .optional()
    .describe('Pass the cache over while changes have waited longer than this; left out, only warn'),
  spotChecks: flag()
    .optional()
    .describe('false compares no cached answers with their queries; defaults to true'),
});

const watch = section({
  table: z.string().min(1).describe('As in SQL: public.routes, or "Billing"."Routes"'),
  keys: list(parsable(parseKeyTemplate)).describe(
    'Keys to clear, with {column} for the old and the new value',
  ),
  columns: list(z.string())
    .optional()
    .describe('Only updates that change one of these, or a key, clear anything'),
});

function checkSettings(lookup: {
  key: string;
  settings?: Record<string, string>;
  watch?: string;
  longestPrefix?: string;
}): void {
  for (const [name, value] of Object.entries(lookup.settings ?? {})) {
    if (!lookup.watch || lookup.longestPrefix)
      throw new Error('settings need watch: auto, and cannot go with longestPrefix');
    // A caller chooses the value, and so must not reach a setting such as `role`.
    if (!/^\w+(\.\w+)+$/.test(name))
      throw new Error(`settings: ${name} is not a name of your own, such as app.tenant`);
    const unknown = parseKeyTemplate(value).names.find(
      (each) => !parseKeyTemplate(lookup.key).names.includes(each),
    );
    if (unknown) throw new Error(`settings: the key has no placeholder {${unknown}}`);
  }
}

const lookup = section({
  key: parsable(parseKeyPattern).describe('Placeholders bind in order, as $1, $2 and so on'),
  query: z.string().min(1).describe('One column gives its text, several give JSON'),
  ttl: seconds().optional().describe('Defaults to cache.defaultTtl'),
  absentTtl: seconds().optional().describe('How long "no row" is cached; defaults to ttl'),
  watch: choice(['auto']).optional().describe('auto has install work out the triggers from the query'),
  consistency: choice(['eventual', 'strict'])
    .optional()
    .describe('strict never gives a value from before a commit; defaults to eventual'),
  longestPrefix: z
    .string()
    .regex(/^.+\..+$/s, { error: 'expected table.column, such as rates.prefix' })
    .optional()
    .describe(
      "The column of prefixes that the key's last placeholder is matched against; implies watch: auto",
    ),
  preload: flag().optional().describe('With longestPrefix, keeps every answer in memcached'),
  reads: z
    .record(z.string(), z.array(z.string().min(1)))
    .optional()
    .describe('For watch: auto, the tables that each of your own functions reads'),
  settings: z
    .record(z.string(), parsable(parseKeyTemplate))
    .optional()
    .describe("Set for the query, from the key's placeholders, so that row security may read them"),
  spotChecks: flag().optional().describe('false for a lookup that may be stale on purpose; defaults to true'),
})
  .refine(({ key, longestPrefix }) => !longestPrefix || /\{[^{}]+\}/.test(key), {
    path: ['longestPrefix'],
    error: 'needs a placeholder in the key',
  })
  .refine(({ preload, longestPrefix }) => !preload || longestPrefix, {
    path: ['preload'],
    error: 'needs longestPrefix; "mcdbridge warm" fills other lookups',
  })
  .refine(({ reads, watch, longestPrefix }) => !reads || watch || longestPrefix, {
    path: ['reads'],
    error: 'needs watch: auto',
  })
  .superRefine(refusing(checkSettings))
  .overwrite((written) => (written.longestPrefix ? { ...written, watch: 'auto' as const } : written));

const listenAddress = z
  .preprocess(
    (value: string | number) => (typeof value === 'number' ? String(value) : value),
    parsable(parseListenAddress),
  )
  .meta({ shorthand: 'integer' })
  .optional();

const listen = section({
  agi: listenAddress.describe('FastAGI, for Asterisk'),
  esl: listenAddress.describe('The outbound event socket, for FreeSWITCH'),
  actions: listenAddress.describe('The dialplan actions over HTTP, for any switch or program'),
  gateway: listenAddress.describe("memcached's text protocol, for Kamailio"),
  sql: listenAddress.describe("The SQL link, for pgmemcache's functions"),
  http: listenAddress.describe('The status page, /healthz, /readyz and /metrics'),
});

const actions = section({
  secret: z
    .string()
    .regex(/^[!-~]+$/, { error: 'must be printable ASCII without spaces' })
    .optional()
    .describe('Required of each request, as a bearer token or a password'),
  tls: section(certificate).superRefine(refusing(checkCertificates)).optional().describe('Serves HTTPS only'),
  hosts: list(z.string().regex(/^[\w.-]+$/, { error: 'expected a domain name, without a port' }))
    .optional()
    .describe('Domain names by which peers may call a listener that has neither secret nor tls'),
});

const eventSocket = section({
  address: parsable((text) => parseEndpoint(text, 8021)).describe("mod_event_socket's host:port"),
  password: z.string().regex(/^[^\r\n\0]+$/, { error: 'must be one line of text' }),
});

const freeswitch = section({
  eventSockets: z
    .array(eventSocket)
    .default([])
    .describe('Switches to watch, so that slots are released at hangup'),
});

const gateway = section({
  flushAll: flag().default(false).describe('Whether flush_all is obeyed'),
  maxValueBytes: integer(1, 128 * 1024 * 1024).default(8 * 1024 * 1024),
});

const limits = section({
  actionTimeoutMs: milliseconds().default(3000).describe('The overall deadline of a dialplan action'),
  connections: integer(1, 1_000_000).default(4096).describe('Open connections to each listener'),
});

const log = section({
  level: choice(['debug', 'info', 'warn', 'error']).default('info'),
  format: choice(['auto', 'json', 'pretty'])
    .default('auto')
    .describe('auto is pretty on a terminal, and otherwise JSON'),
});

const shape = {
  /** The JSON Schema that an editor checks the file with. */
  $schema: z.string().optional().describe('For editors'),
  /** Who owns these lookups, watches and refreshes. `install` leaves those of other names alone. */
  name: z
    .string()
    .regex(/^[\w.-]{1,63}$/, { error: 'expected up to 63 letters, digits, dots, dashes or underscores' })
    .optional()
    .describe('Who owns these lookups, watches and refreshes, where several services share a database'),
  /** The memcached servers, and the client's options. */
  cache: fromField(cacheOptions).prefault({}),
  /** The database. `watch`, `lookups` and `refresh` need it. */
  postgres: postgres.optional(),
  /** Tables, each with the keys to delete when one of its rows changes. */
  watch: z.array(watch).default([]),
  /** Key patterns, each with the query that gives the value on a miss. */
  lookups: z.array(lookup).default([]),
  /** The tables whose reads `bridge.pool` may cache. */
  pool: poolSection.optional().describe('For bridge.pool'),
  /** Switches' own caches, to refresh when a table changes. */
  refresh: z.array(refreshEntry).optional().describe("Switches' own caches, to refresh when a table changes"),
  /** Which lookups answer FreeSWITCH's mod_xml_curl and Asterisk's realtime, on `listen.actions`. */
  serve: z.array(servedEntry).optional().describe("Lookups that answer the switches' own protocols"),
  /** The daemon's listeners. Only those named start, and a bare port binds loopback. */
  listen: listen.prefault({}).describe('Only what is named starts; a bare port binds loopback'),
  /** The addresses and ranges to admit. Required before a listener may bind beyond loopback. */
  allow: list(parsable((text) => parseAllowList([text])))
    .optional()
    .describe('Peers admitted; required before a listener may bind beyond loopback'),
  /** The secret, TLS and host names of `listen.actions`. */
  actions: actions.prefault({}).describe('For listen.actions'),
  /** The FreeSWITCH servers to watch, so that call slots are released at hangup. */
  freeswitch: freeswitch.prefault({}),
  /** What `listen.gateway` accepts. */
  gateway: gateway.prefault({}),
  /** The deadline of a dialplan action, and the connections to each listener. */
  limits: limits.prefault({}),
  /** The level and format of the daemon's log. */
  log: log.prefault({}),
};

// An inferred type would lose the comments above in the built declarations.
export const configSchema: z.ZodObject<typeof shape, z.core.$strict> = section(shape).superRefine(
  (config, context) => {
    const complain = (message: string, ...path: (string | number)[]) =>
      context.addIssue({ code: 'custom', message, path });
    for (const name of ['watch', 'lookups', 'refresh'] as const) {
      if (config[name]?.length && !config.postgres) complain('needs postgres.url', name);
    }
    if (config.pool && !config.postgres) complain('needs postgres.url', 'pool');
    if (config.serve?.length && config.listen.actions === undefined)
      complain('needs listen.actions', 'serve');
    for (const [at, entry] of config.serve?.entries() ?? []) {
      if (!lookupFor(entry, config.lookups)) complain('fits the key of no lookup', 'serve', at, 'key');
    }
    if (config.listen.sql !== undefined && !config.postgres?.linkPassword)
      complain('needs postgres.linkPassword', 'listen', 'sql');
    const gateway =
      config.listen.gateway === undefined ? undefined : parseListenAddress(config.listen.gateway);
    if (gateway && config.cache.servers.some((server) => reaches(parseServer(server), gateway))) {
      complain('is one of cache.servers, so the gateway would ask itself', 'listen', 'gateway');
    }
    for (const [name, address] of Object.entries(config.listen)) {
      if (address !== undefined && !config.allow && !isLoopback(parseListenAddress(address).host)) {
        complain('binds beyond loopback, so "allow" must list the peers to admit', 'listen', name);
      }
    }
  },
  { when: ({ issues }) => issues.length === 0 },
);

/** A checked config, with its defaults filled in. docs/configuration.md lists every key. */
export type Config = z.output<typeof configSchema>;
export type PostgresConfig = z.output<typeof postgres>;
export type Watch = z.output<typeof watch>;
export type Lookup = z.output<typeof lookup> & {
  /** Set only in the lookups that stand for `pool.tables`. */
  poolTable?: string;
};
