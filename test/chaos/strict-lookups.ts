// The part of the chaos run that is checked on every read: a strict lookup never gives less than was committed before it.
import { setTimeout as sleep } from 'node:timers/promises';
import type pg from 'pg';
import type { Lookups } from '../../src/index.js';

const ROWS = 20;

export const STRICT_SCHEMA = `
  create table versions as select n as id, 0 as version from generate_series(0, ${ROWS - 1}) n;
  create table aliases as select id, id as target from versions`;

export const STRICT_LOOKUPS = [
  { key: 'version:{id}', query: 'select version from versions, pg_sleep(0.002) where id = $1' },
  {
    key: 'alias:{id}',
    query: 'select version from aliases a join versions v on v.id = target where a.id = $1',
  },
].map((lookup) => ({ ...lookup, watch: 'auto', consistency: 'strict' }));

export function strictWorkers(pool: pg.Pool, lookups: Lookups, isRunning: () => boolean, stale: string[]) {
  const committed = new Array(ROWS).fill(0);

  async function read(random, id: number) {
    const [key, least] = [`${random.pick(['version', 'alias'])}:${id}`, committed[id]];
    // With PostgreSQL out of reach it fails, as it should.
    const value = await lookups.get(lookups.match(key)).then(Number, () => sleep(20, least));
    if (!(value >= least)) stale.push(`${key} gave ${value} after ${least} was committed`);
  }

  async function writer(random) {
    for (; isRunning(); await sleep(random.below(40))) {
      const id = random.below(ROWS);
      const written = await pool
        .query('update versions set version = version + 1 where id = $1 returning version', [id])
        .catch(() => {});
      if (written) committed[id] = written.rows[0].version;
      await read(random, id);
    }
  }

  async function reader(random) {
    for (; isRunning(); await sleep(1)) await read(random, random.below(ROWS));
  }

  const hits = () => STRICT_LOOKUPS.reduce((sum, { key }) => sum + lookups.counts.get(key).hits, 0);
  return { workers: [writer, reader], hits };
}
