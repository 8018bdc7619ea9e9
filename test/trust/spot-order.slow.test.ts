// A spot check excuses another order only where the query leaves the order open.
import { expect, test } from 'vitest';
import { automatic } from '../support/auto.js';

const SCHEMA = `create table hidden (id int, host text, cents int);
  insert into hidden values (1, 'gw1', 1), (2, 'gw2', 2);
  create function carriers() returns setof hidden language plpgsql stable as 'begin return query table hidden; end'`;
const REPRICE = 'update hidden set cents = 3 - cents';
const MOVE = 'update hidden set id = id where id = 1';
const ADDRESS = `'10.0.' || cents || '.' || 3 - cents`;

test.each([
  ['stale', `string_agg(host, ',' order by cents) from carriers()`, REPRICE],
  ['stale', `string_agg(host, ',') from (select * from carriers() order by cents) cheapest`, REPRICE],
  ['stale', `${ADDRESS} from carriers() where id = 1`, REPRICE],
  ['stale', `string_agg(${ADDRESS}, ',') from carriers() where id = 1`, REPRICE],
  ['stale', `json_object_agg(host, cents) from carriers()`, 'update hidden set cents = -cents'],
  ['stale', `json_agg(c) from carriers() c`, REPRICE],
  ['varies', `'<' || string_agg(host, '-') || ' order by >' from carriers()`, MOVE],
  ['varies', `json_agg(c), max(cents), string_agg(host, ', ') from carriers() c`, MOVE],
  ['varies', `json_object_agg(host, cents) from carriers()`, MOVE],
  ['varies', `array(select host from carriers())`, MOVE],
])('%s: select %s', async (outcome, query, change) => {
  const lookup = { key: 'k:{id}', query: `select * from (select ${query}) q where $1 = 1`, ttl: 300 };
  const { reader, missed, sql } = await automatic(SCHEMA, [{ ...lookup, reads: { carriers: [] } }]);
  reader.spotChecks.stop();
  expect(await missed(['k:1', 'k:1'])).toEqual(['k:1']);
  await sql(change);
  await reader.trust.check();
  await reader.spotChecks.round();
  expect(reader.spotChecks.counts).toEqual({ agrees: 0, varies: 0, stale: 0, [outcome]: 1 });
});
