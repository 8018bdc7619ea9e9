// How cost grows at ten times the usual size. It goes through the build, since tsx adds a cost to every closure.
import { install } from '../dist/adapters/postgres/index.js';
import { OpenServices } from '../dist/bridge/open-services.js';
import { loadConfig } from '../dist/src/index.js';
import { startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, createDatabase, startPostgres } from '../test/rig/postgres.js';
import { until } from '../test/rig/process.js';
import { benchAudit } from './audit.js';
import { loadDeck, RATE_LOOKUP } from './deck.js';
import { inTurns, isChosen, ms, ratio, table, timed, whole } from './report.js';

const LOOKUPS_A_TABLE = 10;
const IN_FLIGHT = 32;
const ROUND_MS = 300;

export async function benchGrowth({ only }: { only?: string }) {
  await benchAudit(only);
  if (!isChosen('Ten times the size', only)) return;
  const { url } = await startPostgres({ shared_buffers: '512MB', max_wal_size: '8GB' });
  await compare('lookups', [100, 1000], (size) => withLookups(url, size));
  await compare('prefixes', [100_000, 1_000_000], (size) => withDeck(url, size));
}

interface Subject {
  /** Each gives milliseconds. */
  costs: Record<string, () => Promise<number>>;
  close(): Promise<unknown>;
}

async function compare(what: string, sizes: number[], prepare: (size: number) => Promise<Subject>) {
  const [usual, tenfold] = [await prepare(sizes[0]), await prepare(sizes[1])];
  const row = table(`Ten times the ${what}`, 'Cost', ...sizes.map(whole), 'Growth');
  const time = (spent: number) => (spent < 1 ? `${(1000 * spent).toFixed(1)} µs` : ms(spent));
  for (const name of Object.keys(usual.costs)) {
    // Only one install can be the first, and a large one takes seconds.
    const { small, large } = await inTurns(name.includes('`install`') ? 1 : 3, {
      small: usual.costs[name],
      large: tenfold.costs[name],
    });
    row(name, time(small), time(large), ratio(large / small));
  }
  await Promise.all([usual.close(), tenfold.close()]);
}

/** A database and a memcached of their own. The costs must be taken in their order, since the first one installs. */
async function site(serverUrl: string, lookups: object[]) {
  const [{ url }, memcached] = [await createDatabase(serverUrl), await startMemcached()];
  const file = writeConfig({ cache: { servers: memcached.address }, postgres: { url }, lookups });
  const [db, config] = [await connectTo(url), await loadConfig(file)];
  const services = new OpenServices(config);
  const { trust } = services.lookups;
  return {
    db,
    file,
    trust,
    timeInstall: () => timed(() => install(config)),
    /** The time for one read, with many in flight. Each must give the right value, and none may pass the cache over. */
    async readCost(next: () => [key: string, value: string | undefined]) {
      await until(() => trust.check().then(() => trust.admitsAll), 'a cache that is trusted');
      let done = 0;
      const endAt = performance.now() + ROUND_MS;
      const reader = async () => {
        for (; performance.now() < endAt; done++) {
          const [key, value] = next();
          const found = await services.lookups.get(services.lookups.match(key));
          if (found?.toString() !== value) throw new Error(`${key} gave ${found}, not ${value}`);
        }
      };
      const spent = await timed(() => Promise.all(Array.from({ length: IN_FLIGHT }, reader)));
      if ([...services.lookups.counts.values()].some(({ passedOver }) => passedOver > 0))
        throw new Error('the cache was passed over');
      return spent / done;
    },
    close: () => Promise.all([services.close(), db.end()]),
  };
}

/** Ten lookups share a table, and one of each ten joins a table that all share. */
async function withLookups(serverUrl: string, count: number): Promise<Subject> {
  const lookups = Array.from({ length: count }, (_, at) => {
    const from = `things${Math.floor(at / LOOKUPS_A_TABLE)} t${at % LOOKUPS_A_TABLE ? '' : ' join owners o on o.id = t.owner'}`;
    return {
      key: `thing${at}:{id}`,
      query: `select t.id + ${at} from ${from} where t.id = $1`,
      watch: 'auto',
    };
  });
  const { db, file, trust, timeInstall, readCost, close } = await site(serverUrl, lookups);
  await db.query('create table owners (id int primary key); insert into owners values (1)');
  for (let at = 0; at < count / LOOKUPS_A_TABLE; at++)
    await db.query(`create table things${at} (id int primary key, owner int);
      insert into things${at} select n, 1 from generate_series(0, 99) n`);
  let reads = 0;
  const costs = {
    'The first `install`': timeInstall,
    '`install` with nothing to do': timeInstall,
    "A daemon's start": async () => {
      const startedAt = performance.now();
      const daemon = await startDaemon(file);
      const spent = performance.now() - startedAt;
      await until(() => trust.check().then(() => trust.admitsAll), 'a cache that is trusted');
      await daemon.stop();
      return spent;
    },
    'A hit in the last lookup': () =>
      readCost(() => [`thing${count - 1}:${++reads % 100}`, String((reads % 100) + count - 1)]),
  };
  return { costs, close };
}

async function withDeck(serverUrl: string, size: number): Promise<Subject> {
  const { db, timeInstall, readCost, close } = await site(serverUrl, [RATE_LOOKUP]);
  const deck = await loadDeck(db, size);
  const call = (): [string, string | undefined] => {
    const number = deck.newNumber();
    return [`rate:${number}`, deck.routeOf(number)];
  };
  const repeated = Array.from({ length: 200 }, call);
  let reads = 0;
  const hit = () => readCost(() => repeated[++reads % repeated.length]);
  const costs = {
    'The first `install`': timeInstall,
    'A hit': async () => {
      while (reads < repeated.length) await hit();
      return hit();
    },
    'A miss: a new number under any prefix': () => readCost(call),
  };
  return { costs, close };
}
