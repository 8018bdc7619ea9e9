// More reads than PostgreSQL can answer, offered at a steady rate whether or not answers come.
import { writeFileSync } from 'node:fs';
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { PostgresLookupSource } from '../dist/adapters/postgres/index.js';
import { createClient, Lookups, loadConfig } from '../dist/src/index.js';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { queryOnce, startPostgres } from '../test/rig/postgres.js';
import { lineChart } from './chart.js';
import { ms, percentile, ratio, table, whole } from './report.js';

const CONNECTIONS = 8;
const QUERY_MS = 50;
const DEADLINE_MS = 1000;
const CAPACITY = (CONNECTIONS * 1000) / QUERY_MS;
const LOADS = [0.5, 1, 2, 5, 10];
const QUERY = `select v from t, pg_sleep(${QUERY_MS / 1000}) where id = $1`;

export async function benchOverload({ chart }: { chart?: string }) {
  const [memcached, { url }] = await Promise.all([startMemcached(), startPostgres()]);
  await queryOnce(
    url,
    `create table t (id int primary key, v text); insert into t select n, 'v' from generate_series(1, 50000) n`,
  );
  const file = writeConfig({
    cache: { servers: memcached.address },
    postgres: { url },
    lookups: [{ key: 'k:{id}', query: QUERY, watch: 'auto' }],
  });
  await mcdbridge(['install', '-c', file]);
  const daemon = await startDaemon(file);
  const config = await loadConfig(file);
  const [client, source] = [createClient(config.cache), new PostgresLookupSource(config.postgres)];
  const log = { debug() {}, info() {}, warn() {}, error() {} };
  const lookups = new Lookups(client, source, config.lookups, { log });
  const read = (id: number) => lookups.get(lookups.match(`k:${id}`));
  const pool = new pg.Pool({ connectionString: url, max: CONNECTIONS, connectionTimeoutMillis: DEADLINE_MS });

  await fromCold(read);
  const lines = await withNoHits(read, (id) => pool.query({ name: 'v', text: QUERY, values: [id] }));
  if (chart)
    writeFileSync(
      chart,
      lineChart('Answers in time a second, by reads offered a second', LOADS.map(perSecond), lines),
    );
  await Promise.all([client.close(), source.close(), pool.end(), daemon.stop()]);
}

const perSecond = (load: number) => load * CAPACITY;

/** Each read's time counts from when it was due. */
async function offer(rate: number, seconds: number, read: () => Promise<unknown>) {
  const startedAt = performance.now();
  const reads: Promise<{ dueMs: number; tookMs: number; isUseful: boolean }>[] = [];
  for (; reads.length < rate * seconds; await sleep(1)) {
    while ((1000 * reads.length) / rate <= performance.now() - startedAt) {
      const dueMs = (1000 * reads.length) / rate;
      const ended = (value?: unknown) => {
        const tookMs = performance.now() - startedAt - dueMs;
        return { dueMs, tookMs, isUseful: Boolean(value) && tookMs <= DEADLINE_MS };
      };
      reads.push(read().then(ended, () => ended()));
    }
  }
  return Promise.all(reads);
}

async function fromCold(read) {
  const [keys, rate, seconds] = [1500, 400, 30];
  const reads = await offer(rate, seconds, () => read(1 + Math.floor(Math.random() * keys)));
  const failed = reads.filter(({ isUseful }) => !isUseful);
  const row = table(
    `A cold cache: ${whole(keys)} keys, ${rate} reads a second for ${seconds} s`,
    'Failed',
    'The last failure',
  );
  row(`${((100 * failed.length) / reads.length).toFixed(1)}%`, ms(failed.at(-1)?.dueMs ?? 0));
}

/** No key comes twice, so the cache is of no help. The first two seconds, in which queues fill, are left out. */
async function withNoHits(read, query) {
  const [skipped, seconds] = [2, 5];
  let unread = 2000;
  const measure = async (load: number, contender) => {
    const reads = await offer(perSecond(load), seconds, () => contender(++unread));
    const steady = reads.filter(({ dueMs }) => dueMs >= 1000 * skipped);
    const refusals = steady.filter(({ isUseful }) => !isUseful).map(({ tookMs }) => tookMs);
    return { useful: (steady.length - refusals.length) / (seconds - skipped), refusals };
  };
  const row = table(
    `Answers in time a second, where PostgreSQL can give ${CAPACITY}`,
    'Offered',
    'Plain query',
    'mcdbridge',
    'Against capacity',
    'A refusal takes, p99',
  );
  const lines = { 'plain query': [] as number[], mcdbridge: [] as number[] };
  for (const load of LOADS) {
    const [plain, ours] = [await measure(load, query), await measure(load, read)];
    lines['plain query'].push(plain.useful);
    lines.mcdbridge.push(ours.useful);
    row(
      whole(perSecond(load)),
      whole(plain.useful),
      whole(ours.useful),
      ratio(ours.useful / CAPACITY),
      ours.refusals.length > 0 ? ms(percentile(ours.refusals, 0.99)) : '',
    );
  }
  return lines;
}
