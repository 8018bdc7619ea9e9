// The part of the chaos run that has `watch: auto`: a join, a loose match, and a deck in both forms.
import type pg from 'pg';
import type { Lookups } from '../../src/index.js';
import { until } from '../rig/process.js';

const ROWS = 100;
const CROWDED = '2000';
const DEEP = '4'.repeat(32);

export const AUTO_SCHEMA = `
  create table teams as select n as id, 'first' as name from generate_series(0, ${ROWS - 1}) n;
  create table users as select id, id as team, 'User' || id as login from teams;
  create table rates as select id::text as prefix, id as team from teams where id % 2 = 1;
  -- Besides that sparse part, the deck has a crowded range and a very deep chain.
  insert into rates select '${CROWDED}' || n, n % ${ROWS} from generate_series(100, 400) n;
  insert into rates select left('${DEEP}', n), n from generate_series(6, 30) n;
  alter table teams add primary key (id);
  alter table rates add primary key (prefix)`;

const RATE = 'select prefix || name from rates join teams on teams.id = team';
const ALL_RATES = `select string_agg(prefix || name, ',' order by prefix) from rates join teams on teams.id = team`;

// Sleeping after the snapshot is taken lets an invalidation overtake the store.
export const AUTO_LOOKUPS = [
  {
    key: 'team:{user}',
    query: 'select name from users join teams on teams.id = team, pg_sleep(0.005) where users.id = $1',
  },
  { key: 'login:{login}', query: 'select team from users where lower(login) = lower($1)' },
  { key: 'rate:{number}', query: `${RATE} where prefix = $1`, longestPrefix: 'rates.prefix' },
  {
    key: 'all:{number}',
    query: `${ALL_RATES} where prefix = any ($1)`,
    longestPrefix: 'rates.prefix',
    preload: true,
  },
].map((lookup) => ({ ...lookup, watch: 'auto' }));

const prefixOf = (id: number) => [String(id), `${CROWDED}${100 + id}`, DEEP.slice(0, 6 + (id % 25))][id % 3];
const numberOf = (id: number) => `${prefixOf(id)}5`;
const keysOf = (id: number) => [
  `team:${id}`,
  `login:USER${id}`,
  `rate:${numberOf(id)}`,
  `all:${numberOf(id)}`,
];

/** Mostly one of a few hot rows, so that the others keep what a lost invalidation leaves. */
const anyId = (random, coldOneIn: number) => random.below(random.below(coldOneIn) ? 5 : ROWS);

export const autoKey = (random) => random.pick(keysOf(anyId(random, 2)));

/** Writes one row, so that no two of them deadlock. */
export function autoChange(random): string {
  const [id, team] = [anyId(random, 20), anyId(random, 2)];
  const statement = random.pick([
    `update teams set name = 'v${random.below(1e9)}' where id = ${id}`,
    `update users set team = ${team} where id = ${id}`,
    `update users set login = '${random.pick(['user', 'USER', 'gone'])}${id}' where id = ${id}`,
    `insert into rates values ('${prefixOf(id)}', ${team}) on conflict (prefix) do update set team = excluded.team`,
    `delete from rates where prefix = '${prefixOf(id)}'`,
  ]);
  return random.below(3) ? statement : `begin; ${statement}; select pg_sleep(0.02); commit`;
}

/** Once nothing is written any more and the backlog is empty. */
export async function compareAuto(lookups: Lookups, pool: pg.Pool) {
  await until(
    () => lookups.trust.check().then(() => lookups.trust.audit.doubts.length === 0),
    'trust',
    60_000,
  );
  const countHits = () => [...lookups.counts.values()].reduce((sum, { hits }) => sum + hits, 0);
  const before = countHits();
  const stale: string[] = [];
  const { rows } = await pool.query({
    rowMode: 'array',
    text: `select (select name from users join teams on teams.id = team where users.id = n),
                  (select team::text from users where login ilike 'user' || n),
                  (${RATE} where number like prefix || '%' order by length(prefix) desc limit 1),
                  (${ALL_RATES} where number like prefix || '%')
           from unnest($1::text[]) with ordinality dialled (number, place), lateral (select place - 1) ids (n) order by n`,
    values: [Array.from({ length: ROWS }, (_, id) => numberOf(id))],
  });
  for (const [id, truths] of rows.entries())
    for (const [at, key] of keysOf(id).entries()) {
      const value = (await lookups.get(lookups.match(key)))?.toString() ?? null;
      if (value !== truths[at]) stale.push(`${key} is ${value}, its query gives ${truths[at]}`);
    }
  return { stale, hits: countHits() - before };
}
