import { expect, test } from 'vitest';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { LOOKUP_ROUTES, ROUTES, sqlSession } from '../support/fixtures.js';

const STRICT = [{ ...LOOKUP_ROUTES[0], consistency: 'strict' }];

test('under an old snapshot, a strict read does not wade through the rows that were delivered', async () => {
  const { sql, url, change } = await automatic(ROUTES, STRICT);
  await (await sqlSession(url))('begin isolation level repeatable read; select from routes');
  await change(`insert into mcd.outbox (key) select 'k' from generate_series(1, 30000)`);
  const pagesRead = async () => {
    const [{ Plan }] = await sql.value('explain (analyze, buffers, format json) select mcd.undelivered()');
    return Plan['Shared Hit Blocks'] + Plan['Shared Read Blocks'];
  };
  await until(
    () => change(`select mcd.memcache_delete('k')`).then(async () => (await pagesRead()) < 30),
    'few pages to be read',
  );
});

test('a transaction that commits late is still seen by strict reads', async () => {
  const { sql, url, read, change, running } = await automatic(ROUTES, STRICT);
  await change(`update routes set target = 'first' where did = '200'`);
  await read('did:100');
  const late = await sqlSession(url);
  await late(`begin; update routes set target = 'carol' where did = '100'`);
  await until(async () => {
    await change(`update routes set target = target || '+' where did = '200'`);
    return Number(await sql.value('select last_value from mcd.delivered_below')) > 0;
  });
  await running.stop();
  await late('commit');
  expect(await read('did:100')).toBe('carol');
});
