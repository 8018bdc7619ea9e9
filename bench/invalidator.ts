import { setTimeout as sleep } from 'node:timers/promises';
import { createClient } from '../src/index.js';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { until } from '../test/rig/process.js';
import { commitRate, drained, pgbench, ROWS, twin } from './database.js';
import {
  inTurns,
  isChosen,
  megabytes,
  ms,
  percentile,
  ratio,
  skipped,
  table,
  timed,
  whole,
} from './report.js';

const PGMEMCACHE_TRIGGER = `
  create function clear() returns trigger language plpgsql as $$ begin
    perform public.memcache_delete('theirs:' || old.id);
    return new;
  end $$;
  create trigger clear after update on theirs for each row execute function clear()`;

const MORE_COLUMNS = ['unread', ...Array.from({ length: 4 }, (_, at) => `c${at}`)].map(
  (name) => `${name} int default 0`,
);

/** Every one reads the column that the writers change, so each commit clears a key of each. */
const lookupsOn = (name: string, count: number) =>
  Array.from({ length: count }, (_, at) => ({
    key: `${name}${at}:{id}`,
    query: `select version + c${at % 4} + ${at} from ${name} where id = $1`,
    watch: 'auto',
  }));

/** `--only` picks among writers, autoLookups, commitToMiss, hotKey and backlog. */
export async function benchInvalidator({ only }) {
  const memcached = await startMemcached();
  const settings = { fsync: 'on', shared_buffers: '512MB', max_wal_size: '8GB' };
  const { url } = await startPostgres({ ...settings, 'pgmemcache.default_servers': memcached.address });
  const db = await connectTo(url);
  if (!(await db.query('create extension pgmemcache').catch(() => false))) {
    return skipped('the invalidator, as pgmemcache is missing', 'npm run test:interop installs it');
  }
  const tables = ['plain', 'theirs', 'ours', 'one', 'twenty'];
  await db.query(tables.map((name) => twin(name, MORE_COLUMNS)).join('') + PGMEMCACHE_TRIGGER);
  await db.query('vacuum analyze');
  const cache = { servers: memcached.address };
  const file = writeConfig({
    cache,
    postgres: { url },
    watch: [{ table: 'ours', keys: 'ours:{id}' }],
    lookups: [...lookupsOn('one', 1), ...lookupsOn('twenty', 20)],
  });
  await mcdbridge(['install', '-c', file]);
  const client = createClient(cache);
  const rig = { db, url, file, client };

  const daemon = await startDaemon(file);
  for (const part of [writers, autoLookups, commitToMiss, hotKey])
    if (isChosen(part.name, only)) await part(rig);
  await daemon.stop();
  if (isChosen(backlog.name, only)) await backlog(rig);
  await Promise.all([client.close(), db.end()]);
}

/** Measures the tables in turns, and leaves no work behind for the next. A contender is a table, or `table.column`. */
function onEach(
  db,
  rounds: number,
  contenders: string[],
  measure: (name: string, column?: string) => Promise<number>,
) {
  const settled = (name: string, column?: string) => () =>
    measure(name, column).finally(() => drained(db).then(() => db.query(`vacuum ${name}`)));
  return inTurns(
    rounds,
    Object.fromEntries(contenders.map((each) => [each, settled(...(each.split('.') as [string]))])),
  );
}

const bulkUpdate = (db, name: string, column = 'version') =>
  timed(() => db.query(`update ${name} set ${column} = ${column} + 1`));

async function writers({ db, url }) {
  const each = (rounds, measure) => onEach(db, rounds, ['plain', 'theirs', 'ours'], measure);
  const row = table(
    'What writers pay',
    'Load',
    'No trigger',
    'pgmemcache',
    'mcdbridge',
    'Against pgmemcache',
  );
  const rates = await each(5, (name) => commitRate(url, name));
  row('32 writers, commits a second', ...Object.values(rates).map(whole), ratio(rates.ours / rates.theirs));
  const times = await each(3, (name) => bulkUpdate(db, name));
  row(
    'One UPDATE of 100,000 rows',
    ...Object.values(times).map(ms),
    `${ratio(times.theirs / times.ours)} faster`,
  );
}

async function autoLookups({ db, url }) {
  const row = table('What writers pay for watch: auto', 'Work', 'mcdbridge', 'Peer', "The peer's", 'Ratio');
  const compare = (figures, show) => (work: string, ours: string, peerName: string, peer: string) =>
    row(work, show(figures[ours]), peerName, show(figures[peer]), ratio(figures[ours] / figures[peer]));

  const contenders = ['plain', 'theirs', 'one', 'twenty', 'twenty.unread'];
  const rate = compare(
    await onEach(db, 5, contenders, (name, column) => commitRate(url, name, column)),
    whole,
  );
  rate('32 writers, one lookup, commits a second', 'one', 'pgmemcache', 'theirs');
  rate('Twenty lookups', 'twenty', 'one lookup', 'one');
  rate('Twenty, a column that none reads', 'twenty.unread', 'no trigger', 'plain');

  const time = compare(
    await onEach(db, 5, ['plain', 'twenty', 'twenty.unread'], (name, column) => bulkUpdate(db, name, column)),
    ms,
  );
  time('One UPDATE of 100,000 rows, twenty lookups', 'twenty', 'no trigger', 'plain');
  time('The same, a column that none reads', 'twenty.unread', 'no trigger', 'plain');
}

async function commitToMiss({ db, url, client }) {
  const row = table('Commit to miss', 'Load', 'p50', 'p99', "A commit's own p99", 'Ratio');
  for (const load of ['Idle', '1,000 commits a second']) {
    const background = load === 'Idle' ? undefined : pgbench(url, 'ours', '-c 4 -R 1000 -T 120');
    const [commits, misses]: number[][] = [[], []];
    for (let sample = 0; sample < 500; sample++) {
      await client.set('ours:1', 'old');
      // Long enough for an idle invalidator to fall asleep.
      await sleep(40);
      commits.push(await timed(() => db.query('update ours set version = version + 1 where id = 1')));
      misses.push(await timed(() => spin(async () => (await client.get('ours:1')) === undefined)));
    }
    await background?.stop();
    const [miss, commit] = [percentile(misses, 0.99), percentile(commits, 0.99)];
    row(load, ms(percentile(misses, 0.5)), ms(miss), ms(commit), ratio(miss / commit));
  }
}

async function spin(done: () => Promise<boolean>) {
  const deadline = performance.now() + 10_000;
  while (!(await done())) if (performance.now() > deadline) throw new Error('a key was never cleared');
}

/** Two readers spin on a key while it is updated. It is stale if it differs from its row once all has settled. */
async function hotKey({ db, url, client }) {
  const readers = [await connectTo(url), await connectTo(url)];
  const reads = {
    theirs: async (key, load) => (await client.get(key)) ?? client.set(key, await load()),
    ours: (key, load) => client.fetch(key, load),
  };
  const stale = { theirs: 0, ours: 0 };
  for (const [name, read] of Object.entries(reads)) {
    const key = `${name}:1`;
    for (let update = 0; update < 1000; update++) {
      let settled = false;
      const spinning = readers.map((reader) => {
        const load = async () =>
          String((await reader.query(`select version from ${name} where id = 1`)).rows[0].version);
        return spin(() => read(key, load).then(() => settled));
      });
      const { rows } = await db.query(
        `update ${name} set version = version + 1 where id = 1 returning version`,
      );
      await drained(db);
      settled = true;
      await Promise.all(spinning);
      const cached = await client.get(key);
      if (cached !== undefined && cached !== String(rows[0].version)) stale[name]++;
    }
  }
  await Promise.all(readers.map((reader) => reader.end()));
  table(
    'The hot-key race',
    'Updates',
    'Stale with pgmemcache',
    'Stale with mcdbridge',
  )('1,000', whole(stale.theirs), whole(stale.ours));
}

async function backlog({ db, file, client }) {
  const row = table('Draining a backlog', 'Rows', 'Rows a second', "The daemon's peak memory");
  const deletes = async () =>
    Object.values(await client.stats()).reduce((sum, stats) => sum + Number(stats.delete_misses), 0);
  const peaks = new Map<number, number>();
  let lastId = ROWS;
  const drain = (rows: number) => async () => {
    await db.query(`insert into ours select ${lastId} + generate_series(1, ${rows})`);
    lastId += rows;
    // Otherwise the aftermath of the insert runs during the drain.
    for (const statement of ['vacuum analyze ours', 'checkpoint']) await db.query(statement);
    const before = await deletes();
    const daemon = await startDaemon(file);
    await until(async () => (await deletes()) >= before + rows, 'the backlog to drain', 120_000);
    await drained(db);
    const seconds = (Date.now() - new Date(daemon.logs('is active')[0].time).getTime()) / 1000;
    peaks.set(rows, Math.max(peaks.get(rows) ?? 0, megabytes(daemon.child.pid, 'VmHWM')));
    await daemon.stop();
    await db.query('vacuum mcd.outbox');
    return rows / seconds;
  };
  for (const [rows, rate] of Object.entries(
    await inTurns(3, { 100000: drain(100_000), 1000000: drain(1_000_000) }),
  )) {
    row(whole(Number(rows)), whole(rate), `${whole(peaks.get(Number(rows)))} MB`);
  }
}
