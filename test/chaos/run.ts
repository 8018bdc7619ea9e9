// Writers, readers and faults at once; then every key is compared with its row.
import { setTimeout as sleep } from 'node:timers/promises';
import pg from 'pg';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { validate } from '../../src/config/fields.js';
import { configSchema } from '../../src/config/schema.js';
import { createClient, Lookups } from '../../src/index.js';
import { mcdbridge, startDaemon, writeConfig } from '../rig/daemon.js';
import { startMemcached } from '../rig/memcached.js';
import { changeUrl, startPostgres } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { seeded } from '../rig/random.js';
import { AUTO_LOOKUPS, AUTO_SCHEMA, autoChange, autoKey, compareAuto } from './auto-lookups.js';
import { STRICT_LOOKUPS, STRICT_SCHEMA, strictWorkers } from './strict-lookups.js';

const ROWS = 300;

// `did:` keys are cleared by a trigger and filled by readers. `copy:` keys are pushed with memcache_set.
const SCHEMA = `
  create table routes (did int primary key, target text);
  insert into routes select n, 'first' from generate_series(0, ${ROWS - 1}) n;
  create function push() returns trigger language plpgsql as $$ begin
    if tg_op = 'DELETE' then perform mcd.memcache_delete('copy:' || old.did);
    else perform mcd.memcache_set('copy:' || new.did, new.target); end if;
    return null;
  end $$;
  create trigger push after insert or update or delete on routes for each row execute function push()`;

/** The seed fixes the faults and each worker's choices; how they interleave is up to the machine. */
export async function runChaos(seed: number, seconds: number) {
  const postgres = await startPostgres();
  const memcacheds = await Promise.all([1, 2, 3].map(() => startMemcached()));
  const proxy = await startProxy(postgres.port);
  const pool = new pg.Pool({ connectionString: postgres.url, max: 12 }).on('error', () => {});
  pool.on('connect', (connection) => connection.on('error', () => {}));
  await pool.query(`${SCHEMA}; ${AUTO_SCHEMA}; ${STRICT_SCHEMA}`);
  const cache = { servers: memcacheds.map(({ address }) => address), timeoutMs: 300 };
  const url = changeUrl(postgres.url, { port: String(proxy.port) });
  const written = {
    cache,
    postgres: { url },
    watch: [{ table: 'routes', keys: 'did:{did}' }],
    lookups: [...AUTO_LOOKUPS, ...STRICT_LOOKUPS],
  };
  const file = writeConfig(written);
  await mcdbridge(['install', '-c', file]);
  const daemons = [await startDaemon(file), await startDaemon(file)];
  const killed: typeof daemons = [];
  const client = createClient(cache);
  const config = validate(configSchema, { ...written, postgres: { url: postgres.url } });
  const source = new PostgresLookupSource(config.postgres);
  const quiet = () => {};
  const lookups = new Lookups(client, source, config.lookups, {
    log: { debug: quiet, info: quiet, warn: quiet, error: quiet },
  });
  const rowOf = async (did) =>
    (await pool.query('select target from routes where did = $1', [did])).rows[0]?.target;

  const report = {
    writes: 0,
    reads: 0,
    refused: 0,
    faults: [] as string[],
    failedWrites: [] as string[],
    compared: 0,
    stale: [] as string[],
  };
  let running = true;
  let crashes = 0;
  let databaseUp = true;

  async function writer(random) {
    while (running) {
      // Most writes go to a few hot rows. The others are seldom written again, so a lost invalidation stays visible.
      const did = random.below(random.below(20) ? 5 : ROWS);
      const upsert = `insert into routes values (${did}, 'v${random.below(1e9)}') on conflict (did) do update set target = excluded.target`;
      const statement = random.pick([
        upsert,
        upsert,
        autoChange(random),
        autoChange(random),
        `delete from routes where did = ${did}`,
        `begin; ${upsert}; select pg_sleep(0.0${random.below(5)}); commit`,
        `begin; ${upsert}; rollback`,
        `begin; ${upsert}; savepoint s; delete from routes where did = ${did}; rollback to s; commit`,
      ]);
      const before = databaseUp && crashes;
      await pool.query(statement).then(
        () => report.writes++,
        (error) => (databaseUp && before === crashes ? report.failedWrites.push(error.message) : sleep(20)),
      );
    }
  }

  async function reader(random) {
    while (running) {
      const did = random.below(random.below(2) ? 5 : ROWS);
      // Dawdling after the query is what lets an invalidation overtake the store.
      const load = () => rowOf(did).then((target) => sleep(random.below(20), target));
      await client.fetch(`did:${did}`, load, { absentTtl: 0, waitMs: 100 }).then(
        () => report.reads++,
        () => {},
      );
      await sleep(1);
    }
  }

  async function autoReader(random) {
    while (running) {
      await lookups.get(lookups.match(autoKey(random))).then(
        () => report.reads++,
        () => sleep(20),
      );
      await sleep(1);
    }
  }

  const random = seeded(seed);
  const aWhile = () => sleep(200 + random.below(1200));
  const faults = {
    async 'kill a daemon'() {
      const at = random.below(2);
      await daemons[at].stop('SIGKILL');
      killed.push(daemons[at]);
      daemons[at] = await startDaemon(file);
    },
    async 'freeze a daemon'() {
      const daemon = random.pick(daemons);
      daemon.signal('SIGSTOP');
      await sleep(random.below(4000));
      daemon.signal('SIGCONT');
    },
    async 'crash PostgreSQL'() {
      databaseUp = false;
      crashes++;
      await postgres.stop();
      await aWhile();
      await postgres.start();
      databaseUp = true;
    },
    'terminate backends': () =>
      pool.query(
        `select pg_terminate_backend(pid) from pg_stat_activity where application_name like 'mcdbridge%'`,
      ),
    'silence the network': () => proxy.silence(),
    async 'freeze a memcached'() {
      const memcached = random.pick(memcacheds);
      await memcached.freeze();
      await aWhile();
      memcached.thaw();
    },
    async 'restart a memcached'() {
      const memcached = random.pick(memcacheds);
      await memcached.stop();
      await aWhile();
      await memcached.start();
    },
    async 'overload a locked table'() {
      const locking = pool.query('do $$ begin lock teams; perform pg_sleep(0.5); end $$');
      const flood = random.times(3000, (user) =>
        lookups.get(lookups.match(`team:${user}`)).catch(() => report.refused++),
      );
      await Promise.allSettled([locking, ...flood]);
    },
    'queue a value too large': () => pool.query(`select mcd.memcache_set('big', repeat('x', 1100000))`),
  };

  const workers = random.times(12, (at) =>
    (at < 4 ? writer : at < 9 ? reader : autoReader)(seeded(seed * 100 + at + 1)),
  );
  const strict = strictWorkers(pool, lookups, () => running, report.stale);
  workers.push(...strict.workers.map((work, at) => work(seeded(seed * 100 + 50 + at))));
  const endAt = performance.now() + seconds * 1000;
  for (let deck: string[] = []; performance.now() < endAt; await aWhile()) {
    if (deck.length === 0) deck = Object.keys(faults);
    const [name] = deck.splice(random.below(deck.length), 1);
    report.faults.push(name);
    await faults[name]();
  }
  // The faults may have kept the cache out of use all along, and then no hit would have been checked.
  const hitsUnderFaults = strict.hits();
  await until(() => strict.hits() > hitsUnderFaults + 20, 'the cache to be in use again', 60_000);
  running = false;
  await Promise.all(workers);
  await until(
    async () => (await pool.query('select from mcd.backlog limit 1')).rowCount === 0,
    'the backlog to drain',
    60_000,
  );

  const keys = random.times(ROWS, (did) => [`did:${did}`, `copy:${did}`]).flat();
  await until(() => client.getMany(keys));
  for (const key of keys) {
    const row = await rowOf(key.split(':')[1]);
    let cached = true;
    const value = await client.fetch(key, () => {
      cached = false;
      return row;
    });
    if (cached) report.compared++;
    if (value !== row) report.stale.push(`${key} is ${value}, its row ${row}`);
  }
  const auto = await compareAuto(lookups, pool);
  report.stale.push(...auto.stale);
  // What a spot check has cleared was either stale or a false alarm.
  const findings = [...killed, ...daemons].flatMap((daemon) => daemon.logs('a spot check '));
  report.stale.push(...findings.map(({ key, msg }) => `${key}: ${msg}`));
  const { varies, stale } = lookups.spotChecks.counts;
  if (varies + stale > 0) report.stale.push(`the program's spot checks cleared ${varies + stale} answers`);
  const ended = daemons.filter((daemon) => !daemon.alive).map(({ output }) => output.slice(-2000));
  await Promise.all([client.close(), source.close(), pool.end(), proxy.close()]);
  return { ...report, autoHits: auto.hits, strictHits: strict.hits(), ended };
}
