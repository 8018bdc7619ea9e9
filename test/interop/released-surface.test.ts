// All that the first release (commit 0e5c844) offered by name. These lists only ever grow.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { mcdbridge } from '../rig/daemon.js';
import { Process } from '../rig/process.js';
import { bridge } from '../support/fixtures.js';
import { configKeys, SQL_FUNCTIONS } from '../support/surface.js';

const CLIENT = {
  values: 'Client ConfigError MemcachedError PartialFailure ReturnCode SetupError codecs createClient',
  types: `CacheConfig CacheOptions ClientEvents Codec CodecOptions CommandContext CounterOptions Encoded FetchOptions
    Item Key KeyOptions Loader Many ReadOptions ServerMetrics SetOptions StoreOptions Ttl WriteOptions`,
};

const IMPORTS = {
  mcdbridge: {
    values: `${CLIENT.values} LookupError Lookups loadConfig`,
    types: `${CLIENT.types} Config LoadedConfig Logger LookupSource Services`,
  },
  'mcdbridge/client': CLIENT,
  'mcdbridge/postgres': {
    values: 'Invalidator PostgresLookupSource install startSqlLink toScript uninstall',
    types: 'InstallOptions InvalidatorOptions InvalidatorState SqlLinkOptions Step',
  },
  'mcdbridge/asterisk': { values: 'startAgiAgent', types: 'AgentOptions Listener' },
  'mcdbridge/freeswitch': {
    values: 'HangupWatcher startEslAgent',
    types: 'EslAgentOptions HangupWatcherOptions Listener',
  },
  'mcdbridge/kamailio': { values: 'startGateway', types: 'GatewayOptions Listener' },
};

const GLOBAL_FLAGS = '-V --version -c --config --json -h --help';
const COMMANDS = {
  init: '--force',
  check: '',
  install: '--dry-run --force',
  uninstall: '--dry-run --force',
  run: '',
  status: '',
  doctor: '',
  verify: '--sample --all --repair --progress',
  get: '--cached',
  set: '--ttl --flags',
  delete: '',
  incr: '--initial',
  stats: '',
  locate: '',
};

const CONFIG_KEYS = `
  $schema cache cache.import cache.servers cache.namespace cache.defaultTtl cache.mode cache.flags
  cache.longKeys cache.timeoutMs cache.connectTimeoutMs cache.protocol cache.hash cache.distribution
  cache.weightedRing cache.ringHash cache.sortHosts cache.hashNamespace cache.discovery
  cache.discoveryIntervalMs cache.tls cache.tls.ca cache.tls.cert cache.tls.key cache.tls.servername
  cache.tls.verify cache.username cache.password cache.codec cache.compressAbove cache.failover
  cache.errorsAsMisses cache.connections cache.maxPending cache.failureLimit cache.retryMs postgres
  postgres.url postgres.directUrl postgres.lookupTimeoutMs postgres.lookupConnections postgres.linkPassword
  postgres.linkAddress postgres.linkTls postgres.linkTls.cert postgres.linkTls.key postgres.linkTls.rootCert
  postgres.linkTimeoutMs postgres.lockTimeoutMs watch watch.table watch.keys watch.columns lookups
  lookups.key lookups.query lookups.ttl lookups.absentTtl listen listen.agi listen.esl listen.gateway
  listen.sql listen.http allow freeswitch freeswitch.eventSockets freeswitch.eventSockets.address
  freeswitch.eventSockets.password gateway gateway.flushAll gateway.maxValueBytes limits
  limits.actionTimeoutMs limits.connections log log.level log.format`;

const FUNCTIONS = `
  as_text(value bytea) text
  call(request text) text
  enqueue(op mcd.operation, key bytea, value bytea, expires_at timestamp with time zone) boolean
  expiry(interval) timestamp with time zone
  expiry(timestamp with time zone) timestamp with time zone
  grant_to(grantee name) void
  key_hex(key bytea) text
  key_text(key bytea) text
  make_private(func regprocedure) void
  memcache_add(key text, val text) boolean
  memcache_add(key text, val text, expire interval) boolean
  memcache_add(key text, val text, expire timestamp with time zone) boolean
  memcache_append(key text, val text) boolean
  memcache_append(key text, val text, expire interval) boolean
  memcache_append(key text, val text, expire timestamp with time zone) boolean
  memcache_decr(key text) bigint
  memcache_decr(key text, decrement bigint) bigint
  memcache_delete(key text) boolean
  memcache_delete(key text, hold interval) boolean
  memcache_flush_all() boolean
  memcache_get(key bytea) text
  memcache_get(key text) text
  memcache_get_bytea(key text) bytea
  memcache_get_multi(keys bytea[], OUT key text, OUT value text) SETOF record
  memcache_get_multi(keys text[], OUT key text, OUT value text) SETOF record
  memcache_incr(key text) bigint
  memcache_incr(key text, increment bigint) bigint
  memcache_prepend(key text, val text) boolean
  memcache_prepend(key text, val text, expire interval) boolean
  memcache_prepend(key text, val text, expire timestamp with time zone) boolean
  memcache_replace(key text, val text) boolean
  memcache_replace(key text, val text, expire interval) boolean
  memcache_replace(key text, val text, expire timestamp with time zone) boolean
  memcache_server_add(server_hostname text) boolean
  memcache_set(key bytea, val text) boolean
  memcache_set(key text, val bytea) boolean
  memcache_set(key text, val text) boolean
  memcache_set(key text, val text, expire interval) boolean
  memcache_set(key text, val text, expire timestamp with time zone) boolean
  memcache_stats() text
  read_many(keys bytea[]) text[]
  set_link(url text, password text, timeout interval) void
  utf8(text) bytea
  write(op mcd.operation, key bytea, value bytea, expires_at timestamp with time zone) boolean
  write_now(op text, key bytea, value bytea, expires_at timestamp with time zone) boolean`;

const require = createRequire(import.meta.url);
const missing = (released: string, present: string[], separator = /\s+/) =>
  released
    .trim()
    .split(separator)
    .filter((name) => !present.includes(name));

test.each(Object.entries(IMPORTS))('%s has its exports', async (path, { values }) => {
  const program = new Process(process.execPath, [
    '--input-type=module',
    '-e',
    `console.log(...Object.keys(await import('${path}')))`,
  ]);
  await program.exited;
  expect(missing(values, program.output.split(/\s/))).toEqual([]);
});

test('each import has its types', () => {
  const options = { module: ts.ModuleKind.NodeNext, noLib: true, types: [] };
  const files = Object.keys(IMPORTS).map(
    (path) =>
      ts.resolveModuleName(
        path,
        join(PACKAGE_ROOT, 'user.ts'),
        options,
        ts.sys,
        undefined,
        undefined,
        ts.ModuleKind.ESNext,
      ).resolvedModule.resolvedFileName,
  );
  const program = ts.createProgram(files, options);
  const checker = program.getTypeChecker();
  const lost = Object.values(IMPORTS).flatMap(({ values, types }, at) => {
    const exported = checker.getExportsOfModule(
      checker.getSymbolAtLocation(program.getSourceFile(files[at])),
    );
    return missing(
      `${values} ${types}`,
      exported.map(({ name }) => name),
    );
  });
  expect(lost).toEqual([]);
});

test('the bin and the JSON files are where they were, with every config key', () => {
  expect(require('mcdbridge/package.json').bin).toEqual({ mcdbridge: 'dist/cli/main.js' });
  expect(missing(CONFIG_KEYS, configKeys(require('mcdbridge/config.schema.json')))).toEqual([]);
});

test.each(Object.entries(COMMANDS))('mcdbridge %s has its flags', async (command, flags) => {
  const { stdout } = await mcdbridge(['help', command]);
  expect(stdout).toContain(`Usage: mcdbridge ${command} `);
  const listed = stdout
    .match(/^ {2}-.*? {2}/gm)
    .join(' ')
    .split(/[\s,]+/);
  expect(missing(`${GLOBAL_FLAGS} ${flags}`, listed)).toEqual([]);
});

test('schema mcd has its functions, with their arguments and results', async () => {
  const { sql } = await bridge();
  const present = (await sql(SQL_FUNCTIONS)).map(({ signature }) => signature);
  expect(missing(FUNCTIONS, present, /\n\s*/)).toEqual([]);
});
