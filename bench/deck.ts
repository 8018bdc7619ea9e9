// A rate deck for least-cost routing, with the right answer for any number.
import type pg from 'pg';
import { OpenServices } from '../dist/bridge/open-services.js';
import { parseConfig } from '../dist/src/config/load.js';
import { until } from '../test/rig/process.js';

/** The share of the prefixes that have each length. Each longer one lies under a shorter one, as ranges do in a country. */
const LENGTHS = { 3: 0.0005, 4: 0.0045, 5: 0.035, 6: 0.2, 7: 0.46, 8: 0.22, 9: 0.08 };
const CARRIERS = 100;
const NUMBER_LENGTH = 14;

export const ROUTE = `select c.name || ' ' || r.cents from rates r join carriers c on c.id = r.carrier`;
export const RATE_LOOKUP = {
  key: 'rate:{number}',
  query: `${ROUTE} where r.prefix = $1 order by r.cents`,
  longestPrefix: 'rates.prefix',
  watch: 'auto',
};

export const LCR_LOOKUP = {
  ...RATE_LOOKUP,
  query: `select string_agg(name, ',' order by cents) from (
    select distinct on (r.carrier) c.name, r.cents from rates r join carriers c on c.id = r.carrier
    where r.prefix = any ($1) order by r.carrier, length(r.prefix) desc) best`,
};

/** Asks in this process, since each run of `status` would take a core from the preloader. */
export async function untilFull(written) {
  const services = new OpenServices(parseConfig(written));
  for (const preloader of services.lookups.preloaders)
    await until(async () => (await preloader.fullness()).full, 'a full deck', 100_000);
  await services.close();
}

export type Deck = Awaited<ReturnType<typeof loadDeck>>;

/** The same deck on each run. Every fourth prefix has a second, dearer carrier. */
export async function loadDeck(db: pg.Client, size: number) {
  let seed = 1;
  const below = (limit: number) => {
    seed = (seed * 48_271) % 2_147_483_647;
    return seed % limit;
  };
  const extend = (start: string, length: number) =>
    start + String(below(10 ** (length - start.length))).padStart(length - start.length, '0');

  const places = new Map<string, number>();
  const prefixes: string[] = [];
  for (const [length, share] of Object.entries(LENGTHS)) {
    const shorter = prefixes.length;
    while (prefixes.length < shorter + Math.round(size * share)) {
      const prefix = extend(shorter ? prefixes[below(shorter)] : String(1 + below(9)), Number(length));
      if (!places.has(prefix)) places.set(prefix, prefixes.push(prefix));
    }
  }

  await db.query(`create table carriers as select id, 'carrier' || id as name from generate_series(0, ${CARRIERS - 1}) id;
    alter table carriers add primary key (id);
    create table rates (prefix text, carrier int, cents int)`);
  await db.query(
    `insert into rates select prefix, (n + dearer) % ${CARRIERS}, n + dearer
     from unnest(string_to_array($1, ',')) with ordinality deck (prefix, n), (values (1), (0)) offers (dearer)
     where dearer = 0 or n % 4 = 0`,
    [prefixes.join()],
  );
  await db.query('create index on rates (prefix) include (carrier, cents); create index on rates (carrier)');
  await db.query('vacuum analyze');

  const dialled = new Set<string>();
  /** Nine digits under any prefix. No prefix is longer, so all of a range's numbers have one route. */
  const someRange = () => extend(prefixes[below(size)], 9);
  return {
    someRange,
    /** One that was never given before. */
    newNumber(range = someRange()) {
      for (;;) {
        const number = extend(range, NUMBER_LENGTH);
        if (dialled.size < dialled.add(number).size) return number;
      }
    },
    routeOf(number: string) {
      for (let length = number.length; length > 0; length--) {
        const place = places.get(number.slice(0, length));
        if (place) return `carrier${place % CARRIERS} ${place}`;
      }
    },
  };
}
