// Things that last for one test.
import { inject, onTestFinished } from 'vitest';
import { Invalidator, install, PostgresLookupSource } from '../../adapters/postgres/index.js';
import { validate } from '../../src/config/fields.js';
import { configSchema } from '../../src/config/schema.js';
import { createClient, Lookups } from '../../src/index.js';
import { startDaemon, writeConfig } from '../rig/daemon.js';
import { startMemcached } from '../rig/memcached.js';
import { changeUrl, connectTo, createDatabase, queryOnce, uniqueName } from '../rig/postgres.js';
import { until } from '../rig/process.js';

export function closing<T extends { close(): unknown }>(thing: T): T {
  onTestFinished(async () => void (await thing.close()));
  return thing;
}

export function stopping<T extends { stop(): unknown }>(thing: T): T {
  onTestFinished(async () => void (await thing.stop()));
  return thing;
}

/** Deadlines that a busy machine does not run into. A test of a deadline sets its own. */
export const PATIENT_MS = 20_000;

export const clientOf = (options) => closing(createClient({ timeoutMs: PATIENT_MS, ...options }));
export const ownMemcached = async (options?) => stopping(await startMemcached(options));

export function recordingLog() {
  const lines: Record<string, unknown>[] = [];
  const record = (fields, message) => void lines.push({ ...fields, message });
  return { lines, debug() {}, info: record, warn: record, error: record };
}

/** A connection, as a function from SQL to the rows of its last statement. */
export async function sqlSession(url: string) {
  const connection = await connectTo(url);
  onTestFinished(() => connection.end());
  const notices: string[] = [];
  connection.on('notice', ({ message }) => notices.push(String(message)));
  const sql = async (text: string, values?: unknown[]) =>
    [await connection.query(text, values)].flat().at(-1)?.rows ?? [];
  const value = async (text: string, values?: unknown[]) => Object.values((await sql(text, values))[0])[0];
  return Object.assign(sql, { value, notices, connection });
}

export const ROUTES = `
  create table routes (did text primary key, target text, note text);
  insert into routes values ('100', 'alice'), ('200', 'bob')`;
export const WATCH_ROUTES = [{ table: 'routes', keys: ['did:{did}'] }];
export const LOOKUP_ROUTES = [
  { key: 'did:{did}', query: 'select target from routes where did = $1', ttl: 300 },
];

/** A database with mcdbridge installed, memcached servers and a client. Nothing delivers until it is started. */
export async function bridge({
  schema = ROUTES,
  servers = 1,
  database = '',
  postgresUrl = inject('postgresUrl'),
  urls = undefined,
  ...overrides
} = {}) {
  const memcacheds = await Promise.all(Array.from({ length: servers }, () => ownMemcached()));
  const { url, adminUrl } = urls ?? (await createDatabase(postgresUrl, database));
  const sql = await sqlSession(url);
  await sql(schema);
  const written = {
    watch: WATCH_ROUTES,
    limits: { actionTimeoutMs: PATIENT_MS },
    ...overrides,
    cache: { servers: memcacheds.map(({ address }) => address), timeoutMs: PATIENT_MS, ...overrides.cache },
    postgres: { url, lookupTimeoutMs: PATIENT_MS, ...overrides.postgres },
  };
  const config = validate(configSchema, written);
  await install(config);
  const client = clientOf(config.cache);
  const log = recordingLog();
  const backlog = async () => Number(await sql.value('select count(*) from mcd.backlog'));
  return {
    memcacheds,
    memcached: memcacheds[0],
    url,
    adminUrl,
    sql,
    written,
    config,
    client,
    lookups: new Lookups(client, closing(new PostgresLookupSource(config.postgres)), config.lookups),
    log,
    backlog,
    drained: (timeoutMs?: number) =>
      until(async () => (await backlog()) === 0, 'the outbox to drain', timeoutMs),
    /** The keys in the outbox, sorted. Empties it. */
    async takeQueued() {
      const rows = await sql('delete from mcd.outbox returning key');
      return [...new Set(rows.map(({ key }) => key.toString()))].sort();
    },
    invalidator: async (changes = {}) => stopping(await Invalidator.start({ ...config, log, ...changes })),
    daemon: async (changes = {}) => stopping(await startDaemon(writeConfig({ ...written, ...changes }))),
  };
}

/** A session of a new role that has been granted nothing. */
export async function roleIn(adminUrl: string) {
  const role = uniqueName('role');
  await queryOnce(adminUrl, `create role ${role} login password '${role}'`);
  return Object.assign(await sqlSession(changeUrl(adminUrl, { username: role, password: role })), { role });
}

/** A reader's doubts as of now. It asks twice, since the first may join a check that began earlier. */
export async function doubtsOf({ trust }) {
  await trust.check();
  await trust.check();
  return trust.audit.doubts;
}
