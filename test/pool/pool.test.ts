import { tracingChannel } from 'node:diagnostics_channel';
import pg from 'pg';
import { expect, inject, onTestFinished, test } from 'vitest';
import { withoutLiterals } from '../../adapters/postgres/pool/index.js';
import { openBridge } from '../../bridge/index.js';
import { createDatabase, queryOnce } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { FILMS, POOL } from '../support/films.js';
import { closing } from '../support/fixtures.js';
import { pooled } from '../support/pool.js';

const FILM = 'select * from film where film_id = $1';
const CAST =
  'select a.name from actor a join film_actor using (actor_id) where film_id = $1 order by 1 limit $2';
const SOME = 'select title from film where film_id = any ($1) order by 1';

test("a hit is what a plain pool gives, and is the caller's own", async () => {
  const { pool, plain, cached, statsOf } = await pooled();
  expect(pool).toBeInstanceOf(pg.Pool);
  const shape = ({ command, rowCount, oid, rows, fields }) => ({ command, rowCount, oid, rows, fields });
  const types = { getTypeParser: (oid) => (text) => `${oid} ${text}` };
  await cached(FILM, [1]);
  const before = statsOf(FILM).hits;
  for (const more of [{}, { rowMode: 'array' }, { types }, { name: 'named' }]) {
    const result = await pool.query({ text: FILM, values: [1], ...more });
    expect(shape(result)).toStrictEqual(shape(await plain.query({ text: FILM, values: [1], ...more })));
    result.rows.pop();
    result.fields[0].name = 'changed';
  }
  const [error, viaCallback] = await new Promise((resolve) =>
    pool.query(FILM, ['1'], (...both) => resolve(both)),
  );
  expect([error, viaCallback.rows[0].cover, statsOf(FILM).hits - before]).toEqual([
    undefined,
    Buffer.from([0, 255]),
    5,
  ]);

  const anyType =
    'select title from film where title = $1 or last_update = $2 or cover = $3 or details = $4 order by 1';
  for (const values of [
    ['film: 1', null, null, null],
    [null, new Date('2020-01-02T03:04:05.678Z'), Buffer.from('x'), { a: 2 }],
  ]) {
    await cached(anyType, values);
    expect((await pool.query(anyType, values)).rows).toEqual((await plain.query(anyType, values)).rows);
  }
  for (const values of [['x'], [1, 2], [2 ** 40]]) {
    const [ours, theirs] = await Promise.all(
      [pool, plain].map((each) => each.query(FILM, values).catch((failure) => failure)),
    );
    expect([ours.constructor, ours.code, ours.message]).toEqual([
      pg.DatabaseError,
      theirs.code,
      theirs.message,
    ]);
  }
});

test("anybody's write clears by key, through joins, and by the elements of an array", async () => {
  const { pool, hits, cached, change } = await pooled();
  const reads = [
    [FILM, [1]],
    [FILM, [2]],
    [CAST, [1, 9]],
    [CAST, [1, 2]],
    [CAST, [2, 9]],
    [SOME, [[1, 3]]],
    [SOME, [[2, 3]]],
  ];
  const missed = async () => {
    const found = [];
    for (const [at, [text, values]] of reads.entries()) if (!(await hits(text, values))) found.push(at);
    return found;
  };
  for (const [text, values] of reads) await cached(text, values);
  await change(`update film set title = 'new' where film_id = 1`);
  expect(await missed()).toEqual([0, 5]);
  await change('update film set rate = 1 where film_id = 3; insert into payment (film_id) values (1)');
  expect(await missed()).toEqual([]);
  await change(`update actor set name = 'a' where actor_id = 11`);
  expect([await missed(), (await pool.query(CAST, [1, 1])).rows]).toEqual([[2, 3], [{ name: 'a' }]]);
  // No change would clear a value that was cached under this spelling.
  expect([
    await hits(FILM, ['01']),
    await hits(FILM, ['01']),
    await hits(SOME, ['{1, 2}']),
    await hits(SOME, ['{1, 2}']),
  ]).not.toContain(true);
});

test('after a write through the pool its reads see it, also while nothing delivers', async () => {
  const { pool, cached, hits, invalidator, sql } = await pooled({
    schema: `${FILMS()}
    create function retitle(text) returns void language sql as 'update film set title = $1 where film_id = 1'`,
    invalidate: false,
  });
  const running = await invalidator();
  for (const id of [1, 2]) await cached(FILM, [id]);
  await running.stop();
  const title = async () => (await pool.query(FILM, [1])).rows[0].title;
  await sql(`update film set title = 'theirs' where film_id = 1`);
  await pool.query('select retitle($1)', ['a']);
  expect([await title(), await hits(FILM, [2])]).toEqual(['a', true]);

  const client = await pool.connect();
  await client.query('begin');
  await client.query(`update film set title = 'b' where film_id = 2`);
  expect([
    (await client.query(FILM, [2])).rows[0].title,
    (await pool.query(FILM, [2])).rows[0].title,
  ]).toEqual(['b', 'film: 2']);
  await client.query('commit');
  client.release();
  expect((await pool.query(FILM, [2])).rows[0].title).toBe('b');
});

test('a session that has been changed gets its own answers, and leaves none behind', async () => {
  const schema = `${FILMS()} create schema other; create table other.film as select 1 as film_id, 'other' as title`;
  const { pool, cached, hits, statsOf } = await pooled({ schema, pool: { ...POOL, connections: 1 } });
  await cached(FILM, [1]);
  for (const [change, undo] of [
    ['set search_path = other', 'reset search_path'],
    [`select set_config('search_path', 'other', false)`, 'discard all'],
    [`create temp table film as table other.film`, undefined],
  ]) {
    await pool.query(change);
    expect([(await pool.query(FILM, [1])).rows[0].title, statsOf(FILM).reason]).toEqual([
      'other',
      'its session has been changed',
    ]);
    if (undo) await pool.query(undo);
    else (await pool.connect()).release(true);
    expect([await hits(FILM, [1]), (await pool.query(FILM, [1])).rows[0].title]).toEqual([true, 'film: 1']);
  }
});

test('what cannot be kept true goes to PostgreSQL, with its reason, and each read can be traced', async () => {
  const { pool, statsOf, opened, cached } = await pooled();
  const reasons = {
    'select * from payment where id = $1': 'not in pool.tables',
    'select now() from film where film_id = $1': 'clock',
    'select random() from film where film_id = $1': 'random',
    'select 1 from film where film_id = $1 for update': 'locks rows',
    'with gone as (delete from payment where id = $1) select 1': 'not one valid SELECT',
  };
  // Learning that fails on a busy machine is tried again with the next use.
  await until(async () => {
    for (const text of Object.keys(reasons)) await pool.query(text, [1]);
    return Object.keys(reasons).every((text) => !/learnt|not installed/.test(statsOf(text).reason));
  }, 'each reason');
  for (const [text, reason] of Object.entries(reasons))
    expect(statsOf(text)).toMatchObject({ cached: false, reason: expect.stringContaining(reason) });
  for (let id = 0; id < 50; id++) await pool.query(`select * from film where film_id = ${id}`);
  expect([opened.stats().queries.length, opened.stats().untracked]).toEqual([5, 50]);

  await cached(FILM, [1]);
  const outcomes = [];
  const subscriber = { asyncEnd: ({ outcome, query }) => outcomes.push([outcome, query === FILM]) };
  tracingChannel('mcdbridge:read').subscribe(subscriber);
  onTestFinished(() => tracingChannel('mcdbridge:read').unsubscribe(subscriber));
  for (const id of [1, 2]) await pool.query(FILM, [id]);
  await pool.query(Object.keys(reasons)[0], [1]);
  expect(outcomes).toEqual([
    ['hits', true],
    ['misses', true],
    ['passedOver', false],
  ]);
});

test('with the cache off it needs no memcached and no schema mcd', async () => {
  const { url } = await createDatabase(inject('postgresUrl'));
  await queryOnce(url, FILMS());
  const lookups = [{ key: 'film:{id}', query: 'select title from film where film_id = $1', watch: 'auto' }];
  const written = { cache: { servers: '127.0.0.1:1' }, postgres: { url }, pool: POOL, lookups };
  const off = closing(await openBridge(written, { cache: false, install: true, invalidate: true }));
  await off.pool.query(`update film set title = 'new'`);
  expect([
    await off.settled(0),
    await off.get('film:1'),
    await off.get('other'),
    (await off.pool.query(FILM, [1])).rows[0].title,
  ]).toEqual([true, 'new', undefined, 'new']);
  expect((await off.pool.query(`select to_regnamespace('mcd') as mcd`)).rows).toEqual([{ mcd: null }]);
});

test('a report shows no value that was written into a query', () => {
  expect(
    withoutLiterals(`select t1."a 1" from t1 where a = 'x''y' and b in (12, E'\\'z', $$w$$, $2) -- note`),
  ).toBe('select t1."a 1" from t1 where a = ?? and b in (?, ?, ?, $2) ?');
});
