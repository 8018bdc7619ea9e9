import { expect } from 'vitest';
import { until } from '../rig/process.js';

export const LCR = {
  key: 'lcr:{number}',
  query: `select string_agg(name, ',' order by cents, name) from (
    select distinct on (r.carrier) c.name, r.cents from rates r join carriers c on c.id = r.carrier
    where r.prefix = any ($1) and c.active order by r.carrier, length(r.prefix::text) desc) best`,
  longestPrefix: 'rates.prefix',
};

export const lcrTables = (type = 'text') => `
  create table carriers (id int primary key, name text, active bool default true);
  insert into carriers values (1, 'alpha'), (2, 'beta'), (3, 'gamma');
  create table rates (prefix ${type}, carrier int, cents numeric, primary key (prefix, carrier));`;

/** Starts the rig's own preloaders. The result waits until its decks are full, as of the last delivery. */
export function preloading({ reader }, onTestFinished) {
  for (const preloader of reader.preloaders) {
    preloader.start();
    onTestFinished(() => preloader.stop());
  }
  expect(reader.preloaders).not.toEqual([]);
  const isFull = async (preloader) => (await preloader.fullness()).full;
  return () =>
    until(
      async () => (await Promise.all(reader.preloaders.map(isFull))).every(Boolean),
      'full decks',
      50_000,
    );
}
