// Lookups with `watch: auto` beside the prepared query through pg, on a deck of prefixes joined to carriers.
// They are read through the build, since tsx adds a cost to every closure.
import pg from 'pg';
import { PostgresLookupSource } from '../dist/adapters/postgres/index.js';
import { createClient, Lookups, loadConfig } from '../dist/src/index.js';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { until } from '../test/rig/process.js';
import { restarting, steadyCalls } from '../test/support/steady-calls.js';
import { commitRate, drained, pgbenchScript, twin } from './database.js';
import {
  callsASecond,
  inTurns,
  median,
  megabytes,
  ms,
  percentile,
  ratio,
  table,
  timed,
  whole,
} from './report.js';

const DECK = 1_000_000;
/** How many prefixes the calls go to. */
const DIALLED = 2000;
const IN_FLIGHT = 32;
const FIRST_PREFIX = 4_000_000;

const fillDeck = (cents: number) =>
  `insert into rates select n, 1 + n % 100, ${cents} from generate_series(${FIRST_PREFIX}, ${FIRST_PREFIX + DECK - 1}) n`;

const SCHEMA = `
  create table carriers as select id, 'carrier ' || id as name from generate_series(1, 100) id;
  alter table carriers add primary key (id);
  create table rates (prefix text, carrier int, cents int);
  ${fillDeck(0)};
  create index on rates (prefix); create index on rates (carrier);
  ${twin('by_hand')} ${twin('automatic')}`;

const JOINED = 'select c.name, r.cents from rates r join carriers c on c.id = r.carrier';
const BY_PREFIX = `${JOINED} where r.prefix = $1 order by r.cents`;

const somePrefix = (at = Math.floor(Math.random() * DIALLED)) => String(FIRST_PREFIX + at * (DECK / DIALLED));
const newNumber = (at?: number) => somePrefix(at) + String(10_000 + Math.floor(Math.random() * 90_000));

export async function benchLookups() {
  const memcached = await startMemcached();
  const { url } = await startPostgres({ fsync: 'on', shared_buffers: '512MB', max_wal_size: '8GB' });
  const db = await connectTo(url);
  await db.query(SCHEMA);
  await db.query('vacuum analyze');
  const file = writeConfig({
    cache: { servers: memcached.address },
    postgres: { url },
    listen: { actions: 0 },
    watch: [{ table: 'by_hand', keys: 'hand:{id}' }],
    lookups: [
      { key: 'join:{prefix}', query: BY_PREFIX, watch: 'auto' },
      { key: 'strict:{prefix}', query: BY_PREFIX, watch: 'auto', consistency: 'strict' },
      { key: 'rate:{number}', query: BY_PREFIX, longestPrefix: 'rates.prefix', watch: 'auto' },
      { key: 'auto:{id}', query: 'select version from automatic where id = $1', watch: 'auto' },
    ],
  });
  await mcdbridge(['install', '-c', file]);
  const daemon = await startDaemon(file);
  const config = await loadConfig(file);
  const [client, source] = [createClient(config.cache), new PostgresLookupSource(config.postgres)];
  const lookups = new Lookups(client, source, config.lookups);
  const read = (key: string) => lookups.get(lookups.match(key));
  const pool = new pg.Pool({ connectionString: url, max: 8 });

  await reads(read, pool, url);
  await restartingMemcached(memcached, daemon);
  await writers(db, url);
  await replacingTheDeck(db, read, daemon);
  await Promise.all([client.close(), source.close(), pool.end(), db.end(), daemon.stop()]);
}

async function reads(read, pool: pg.Pool, url: string) {
  const prepared = async (name: string, text: string, value: unknown) =>
    (await pool.query({ name, text, values: [value] })).rows[0];
  for (let at = 0; at < DIALLED; at++)
    await Promise.all([read(`join:${somePrefix(at)}`), read(`strict:${somePrefix(at)}`)]);
  const row = table(
    `Reads a second, ${IN_FLIGHT} in flight`,
    'Lookup',
    'Prepared query',
    'mcdbridge',
    'Ratio',
  );
  const compare = async (name: string, query, cached) => {
    const { theirs, ours } = await inTurns(3, {
      theirs: () => callsASecond(query),
      ours: () => callsASecond(cached),
    });
    row(name, whole(theirs), whole(ours), ratio(ours / theirs));
  };
  const join = () => prepared('join', BY_PREFIX, somePrefix());
  const strictly = () => read(`strict:${somePrefix()}`);
  await compare('A join', join, () => read(`join:${somePrefix()}`));
  // No prefix comes twice, for either contender.
  let unread = 0;
  const unreadPrefix = () => String(FIRST_PREFIX + 2 + 5 * ((++unread * 7919) % (DECK / 5)));
  await compare(
    'A join that always misses',
    () => prepared('join', BY_PREFIX, unreadPrefix()),
    () => read(`join:${unreadPrefix()}`),
  );
  await compare('A join, strict', join, strictly);
  // The prefix after a dialled one is never dialled.
  const script = `\\set prefix ${FIRST_PREFIX} + 1 + ${DECK / DIALLED} * random(0, ${DIALLED - 1})
    update rates set cents = cents + 1 where prefix = :prefix::text;`;
  const writing = pgbenchScript(url, script, '-c 4 -R 1000 -T 60');
  await compare('The same, during 1,000 commits a second to other prefixes', join, strictly);
  if (!writing.alive) throw new Error(writing.output);
  await writing.stop();
}

/** With the default deadlines. Each of the 20,000 keys is asked for every 4 s. */
async function restartingMemcached(memcached, daemon) {
  const keyOf = (call: number) => `join:${FIRST_PREFIX + 3 + 50 * ((call * 7919) % 20_000)}`;
  const answers = await steadyCalls(daemon.port('actions'), 5000, keyOf, restarting(memcached, 7500));
  const times = answers.map((answer) => answer.ms);
  const row = table(
    'A restart of memcached, under 5,000 actions a second over HTTP',
    'Actions',
    'Failed',
    'p99',
    'Slowest',
  );
  row(
    whole(answers.length),
    whole(answers.filter(({ result }) => result !== '0').length),
    ms(percentile(times, 0.99)),
    ms(percentile(times, 1)),
  );
}

async function writers(db, url: string) {
  const settled = (name: string) => () =>
    commitRate(url, name).finally(() => drained(db).then(() => db.query(`vacuum ${name}`)));
  const { byHand, auto } = await inTurns(3, { byHand: settled('by_hand'), auto: settled('automatic') });
  const row = table('Commits a second, 32 writers', 'A hand-written watch', 'watch: auto', 'Ratio');
  row(whole(byHand), whole(auto), ratio(auto / byHand));
}

async function replacingTheDeck(db, read, daemon) {
  const key = `rate:${newNumber(0)}`;
  const waits: number[] = [];
  for (const cents of [1, 2, 3]) {
    await read(key);
    await db.query(`begin; delete from rates; ${fillDeck(cents)}; commit`);
    waits.push(await timed(() => until(async () => JSON.parse(await read(key)).cents === cents)));
    await db.query('vacuum analyze rates');
  }
  const row = table(
    `Replacing ${whole(DECK)} prefixes in one transaction`,
    'Commit to a true read',
    "The daemon's peak memory",
  );
  row(ms(median(waits)), `${whole(megabytes(daemon.child.pid, 'VmHWM'))} MB`);
}
