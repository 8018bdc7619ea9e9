// Ways in which a cache could make the pool behave unlike a plain one.
import { expect, test } from 'vitest';
import { until } from '../rig/process.js';
import { FILMS } from '../support/films.js';
import { pooled } from '../support/pool.js';

const FILM = 'select * from film where film_id = $1';

test('a volatile function runs each time, and what it writes is seen', async () => {
  const { pool, statsOf, cached, invalidator } = await pooled({
    schema: `${FILMS()} create function retitle(id int) returns int language plpgsql as $$
      begin update film set title = title || '!' where film_id = id; return id; end $$`,
    invalidate: false,
  });
  const running = await invalidator();
  const calling = 'select retitle($1) from actor where actor_id = 1';
  await until(() => pool.query(calling, [2]).then(() => statsOf(calling).reason?.includes('retitle')));
  await cached(FILM, [1]);
  await running.stop();
  for (const _ of [1, 2]) await pool.query(calling, [1]);
  expect((await pool.query(FILM, [1])).rows[0].title).toBe('film: 1!!');
});

test("the next read sees the pool's own migration, in a transaction too", async () => {
  const { pool, cached } = await pooled();
  const columns = async () => (await pool.query(FILM, [1])).fields.map(({ name }) => name);
  await cached(FILM, [1]);
  await pool.query('alter table film add first int');
  expect(await columns()).toContain('first');

  await cached(FILM, [1]);
  const client = await pool.connect();
  for (const text of ['begin', 'alter table film add second int', 'commit']) await client.query(text);
  client.release();
  for (const _ of [1, 2, 3]) expect(await columns()).toContain('second');
});

test('a test for NULL on a timestamp still clears by key', async () => {
  const { cached, hits, change } = await pooled({
    schema: `${FILMS()} alter table film add deleted_at timestamptz`,
  });
  const live = 'select title from film where film_id = $1 and deleted_at is null or title = $2';
  for (const id of [1, 2]) await cached(live, [id, '']);
  await change('update film set deleted_at = now() where film_id = 1');
  expect([await hits(live, [1, '']), await hits(live, [2, ''])]).toEqual([false, true]);
});

test('a named statement that has only hit can be run by its name, and end waits for a miss', async () => {
  const { pool, cached } = await pooled();
  await cached(FILM, [1]);
  const client = await pool.connect();
  await client.query({ name: 'film', text: FILM, values: [1] });
  expect((await client.query({ name: 'film', values: [2] })).rows[0].title).toBe('film: 2');
  client.release();

  const [{ rows }] = await Promise.all([pool.query(FILM, [3]), pool.end()]);
  expect(rows[0].title).toBe('film: 3');
  await expect(pool.query(FILM, [1])).rejects.toThrow('after calling end');
});
