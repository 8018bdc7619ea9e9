// What the audit costs as tables and readers are added. Part of the `growth` suite.
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { install } from '../dist/adapters/postgres/index.js';
import { OpenServices } from '../dist/bridge/open-services.js';
import { loadConfig } from '../dist/src/index.js';
import { startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { until } from '../test/rig/process.js';
import { isChosen, median, table, timed } from './report.js';

const ROUNDS = 3;
const ROUND_MS = 3000;
const PATIENT_MS = 120_000;
const MS_A_TICK = 10;

const SITES = [
  { tables: 10, readers: 20 },
  { tables: 100, readers: 20 },
  { tables: 100, readers: 100 },
  { tables: 500, readers: 20 },
  { tables: 1000, readers: 20 },
  { tables: 1, partitions: 1000, readers: 20 },
];

export async function benchAudit(only?: string) {
  const row = table(
    'The audit',
    'Site',
    "PostgreSQL's CPU, in cores",
    'Longest delivery, in ms',
    'Until every reader knows of a disabled trigger, in ms',
  );
  for (const { tables, partitions = 0, readers } of SITES) {
    const title = `${partitions ? `${partitions} partitions` : `${tables} tables`}, ${readers} readers`;
    if (!isChosen(title, only)) continue;
    const site = await openSite(tables, partitions, readers);
    row(
      title,
      await spread(3, site.cores),
      await spread(0, site.longestDelivery),
      await spread(0, site.timeToNotice),
    );
    await site.close();
  }
}

async function spread(digits: number, measure: (round: number) => Promise<number>) {
  const samples: number[] = [];
  for (let round = 0; round < ROUNDS; round++) samples.push(await measure(round));
  const [middle, least, most] = [median(samples), Math.min(...samples), Math.max(...samples)];
  return `${middle.toFixed(digits)} (${least.toFixed(digits)} to ${most.toFixed(digits)})`;
}

/** The CPU time of a process and its children, both those that run and those that have ended. */
function cpuMs(pid: string): number {
  try {
    const ticks = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').slice(11, 15);
    const children = readFileSync(`/proc/${pid}/task/${pid}/children`, 'utf8').match(/\d+/g) ?? [];
    return [...ticks.map((count) => MS_A_TICK * Number(count)), ...children.map(cpuMs)].reduce(
      (a, b) => a + b,
    );
  } catch (error) {
    // It has just ended, and now counts for its parent.
    if (error.code === 'ENOENT') return 0;
    throw error;
  }
}

/** One lookup on each table, a daemon, and readers that each have one hit a second. */
async function openSite(tables: number, partitions: number, readerCount: number) {
  // Vacuuming the catalog after so many new tables would count as the audit's work.
  const postgres = await startPostgres({
    max_connections: 300,
    max_locks_per_transaction: 256,
    autovacuum: 'off',
  });
  const [memcached, db] = [await startMemcached(), await connectTo(postgres.url)];
  const postmaster = readFileSync(join(postgres.files.data, 'postmaster.pid'), 'utf8').split('\n')[0];
  for (let at = 0; at < tables; at++)
    await db.query(
      `create table things${at} (id int primary key, name text) ${partitions ? 'partition by list (id)' : ''}`,
    );
  for (let at = 0; at < partitions; at++)
    await db.query(`create table part${at} partition of things0 for values in (${at})`);
  const lookups = Array.from({ length: tables }, (_, at) => ({
    key: `thing${at}:{id}`,
    query: `select name from things${at} where id = $1`,
    watch: 'auto',
  }));
  const file = writeConfig({
    cache: { servers: memcached.address, timeoutMs: PATIENT_MS / 10 },
    postgres: { url: postgres.url, lookupTimeoutMs: PATIENT_MS / 10 },
    lookups,
  });
  const config = await loadConfig(file);
  await install(config);
  await db.query('vacuum analyze');
  const daemon = await startDaemon(file);
  const readers = Array.from({ length: readerCount }, () => new OpenServices(config));
  const readAll = () => Promise.all(readers.map(({ lookups }) => lookups.get(lookups.match('thing0:1'))));
  const every = (holds: (trust) => boolean) =>
    until(() => readers.every(({ lookups }) => holds(lookups.trust)), String(holds), PATIENT_MS);
  async function atRest() {
    await every((trust) => trust.admitsAll && trust.isCurrent);
    // A daemon that has just started is still checking its config against the database.
    const auditing = `select from pg_stat_activity where application_name ~ 'audit|install|lookups'`;
    await until(
      async () => (await db.query(auditing)).rowCount === 0,
      'readers to go by verdicts',
      PATIENT_MS,
    );
  }
  await readAll();
  await atRest();
  await readAll();
  const { client } = readers[0];
  return {
    async cores() {
      const [before, startedAt] = [cpuMs(postmaster), performance.now()];
      while (performance.now() - startedAt < ROUND_MS) await Promise.all([readAll(), sleep(1000)]);
      return (cpuMs(postmaster) - before) / (performance.now() - startedAt);
    },
    /** From commit to delete, one after another. */
    async longestDelivery() {
      let longest = 0;
      for (const endAt = performance.now() + ROUND_MS; performance.now() < endAt; ) {
        await client.set('probe', 'old');
        await db.query(`select mcd.memcache_delete('probe')`);
        longest = Math.max(longest, await timed(() => until(async () => !(await client.get('probe')))));
      }
      return longest;
    },
    async timeToNotice(round: number) {
      if (round > 0) await install(config).then(atRest);
      await db.query('alter table things0 disable trigger user');
      return timed(() => every((trust) => trust.audit.doubts.length > 0));
    },
    async close() {
      await Promise.all([daemon.stop(), db.end(), ...readers.map((reader) => reader.close())]);
      await Promise.all([postgres.stop(), memcached.stop()]);
    },
  };
}
