// The same Drizzle code through bridge.pool and a plain pool, on a corner of Pagila's schema.
import { readdirSync, readFileSync } from 'node:fs';
import pg from 'pg';
import { openBridge } from '../dist/bridge/index.js';
import { mcdbridge, startDaemon, writeConfig } from '../test/rig/daemon.js';
import { startMemcached } from '../test/rig/memcached.js';
import { connectTo, startPostgres } from '../test/rig/postgres.js';
import { installTools, requireTool } from '../test/rig/tools.js';
import { drizzleOn } from '../test/support/drizzle.js';
import { FILMS, POOL } from '../test/support/films.js';
import { callsASecond, median, spread, table, whole } from './report.js';

const COUNT = 1000;
const someId = () => 1 + Math.floor(Math.random() * COUNT);

/** In ms, of the server's processes that run now, and of those that have ended. */
function cpuOf(postmaster: number) {
  const ticks = readdirSync('/proc')
    .filter(Number)
    .map((pid) => {
      try {
        const fields = readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ').map(Number);
        return Number(pid) === postmaster || fields[1] === postmaster
          ? fields[11] + fields[12] + fields[13] + fields[14]
          : 0;
      } catch {
        return 0;
      }
    });
  return 10 * ticks.reduce((sum, count) => sum + count);
}

function workOn(pool) {
  const { db, film, filmActor, payment, eq } = drizzleOn(pool);
  const { placeholder } = requireTool('drizzle-orm').sql;
  const join = (id) =>
    db.query.film.findFirst({
      where: eq(film.id, id),
      with: { cast: { with: { actor: true }, orderBy: filmActor.actorId } },
    });
  // Built once, since Drizzle takes longer to build this query than PostgreSQL does to run it.
  const prepared = join(placeholder('id')).prepare('');
  const read = () => prepared.execute({ id: someId() });
  const write = () =>
    db
      .update(film)
      .set({ rate: (9 * Math.random()).toFixed(2) })
      .where(eq(film.id, someId()));
  return {
    'A join, with no writes': read,
    'The same, one write in ten': () => (Math.random() < 0.1 ? write() : read()),
    'The same, built anew for each call': () => (Math.random() < 0.1 ? write() : join(someId())),
    'A query that is passed through': () => db.select().from(payment).where(eq(payment.id, someId())),
  };
}

export async function benchPool() {
  installTools();
  const memcached = await startMemcached();
  const { url } = await startPostgres();
  const db = await connectTo(url);
  await db.query(`${FILMS(COUNT)} insert into payment (amount) select 1 from film; analyze`);
  const [{ pid }] = (await db.query('select pg_backend_pid() as pid')).rows;
  const postmaster = Number(readFileSync(`/proc/${pid}/stat`, 'utf8').split(') ')[1].split(' ')[1]);
  const written = { cache: { servers: memcached.address }, postgres: { url }, pool: POOL };
  await mcdbridge(['install', '-c', writeConfig(written)]);
  const daemon = await startDaemon(writeConfig(written));
  const [bridge, plain] = [await openBridge(written), new pg.Pool({ connectionString: url })];
  const both = [workOn(plain), workOn(bridge.pool)];
  const total = (outcome: string) => bridge.stats().queries.reduce((sum, stats) => sum + stats[outcome], 0);

  const row = table(
    'Drizzle, 32 in flight',
    'Work',
    'Plain, a second',
    '`bridge.pool`',
    'Ratio',
    'Hits',
    "PostgreSQL's CPU for each",
  );
  for (const name of Object.keys(both[0])) {
    const [rates, costs] = [
      [[], []],
      [[], []],
    ];
    for (const work of both) await callsASecond(work[name], 4000);
    const before = ['hits', 'misses', 'passedOver'].map(total);
    for (let round = 0; round < 3; round++)
      for (const [at, work] of both.entries()) {
        const cpu = cpuOf(postmaster);
        rates[at].push(await callsASecond(work[name], 1000));
        costs[at].push((cpuOf(postmaster) - cpu) / rates[at].at(-1));
      }
    const [hits, ...others] = ['hits', 'misses', 'passedOver'].map(
      (outcome, at) => total(outcome) - before[at],
    );
    const ratios = ([theirs, ours]) =>
      spread(
        ours.map((each, round) => each / theirs[round]),
        2,
        '×',
      );
    row(
      name,
      whole(median(rates[0])),
      whole(median(rates[1])),
      ratios(rates),
      `${whole((100 * hits) / (hits + others[0] + others[1]))}%`,
      ratios(costs),
    );
  }
  await Promise.all([bridge.close(), plain.end(), daemon.stop(), db.end()]);
}
