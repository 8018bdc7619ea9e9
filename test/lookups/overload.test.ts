// More reads than PostgreSQL can answer. Queries are held up by a sleep or a lock, so nothing here rests on speed.
import { expect, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { Lookups } from '../../src/index.js';
import { Overloaded } from '../../src/lookups/source/source.js';
import { changeUrl, queryOnce } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { closing, recordingLog, roleIn, sqlSession } from '../support/fixtures.js';

const SCHEMA = `create table t as select id, 'old' as v from generate_series(1, 1000) id; create table other as table t;
  grant select on t to public`;
const slowly = (seconds: number, value = 'v') => ({
  key: 'slow:{id}',
  query: `select ${value} from t, pg_sleep(${seconds}) where id = $1`,
});
const QUICK = { key: 'quick:{id}', query: 'select v from other where id = $1' };
const keys = (name: string, count: number) => Array.from({ length: count }, (_, at) => `${name}:${at + 1}`);
const outcomeOf = (reading) =>
  reading.catch((error) => (error.cause instanceof Overloaded ? 'shed' : error.message));
const ACTIVE = `select from pg_stat_activity where datname = current_database() and application_name = 'mcdbridge lookups'`;

test('what cannot be answered in time is refused before its deadline, is reported, and the cache still fills', async () => {
  const rig = await automatic(SCHEMA, [slowly(0.2)], {
    postgres: { lookupConnections: 3, lookupTimeoutMs: 2000 },
  });
  const log = recordingLog();
  const reader = new Lookups(rig.client, rig.lookups.source, rig.config.lookups, { log });
  const round = () =>
    Promise.all(keys('slow', 40).map((key) => outcomeOf(reader.get(reader.match(key)).then(String))));
  for (const key of ['slow:101', 'slow:102', 'slow:103']) await reader.get(reader.match(key));

  const first = await round();
  expect(first.filter((outcome) => outcome === 'old').length).toBeGreaterThanOrEqual(2);
  expect(first.filter((outcome) => outcome === 'shed').length).toBeGreaterThanOrEqual(20);
  expect(reader.shedding).toMatchObject([{ key: 'slow:{id}' }]);
  expect(log.lines.filter(({ message }) => message === 'shedding load')).toMatchObject([
    { lookup: 'slow:{id}' },
  ]);
  await until(async () => (await round()).every((outcome) => outcome === 'old'), 'the cache to fill');
});

test.each([['auto'], [undefined]])(
  'a query that was started fills the cache after its reader has given up (watch: %s)',
  async (watch) => {
    const { read, sql } = await automatic(SCHEMA, [{ ...slowly(2.1), watch }], {
      postgres: { lookupConnections: 1, lookupTimeoutMs: 4000 },
    });
    const outcomes = await Promise.all(keys('slow', 2).map((key) => outcomeOf(read(key))));
    expect(outcomes[1]).toContain('no answer within 4000 ms');
    // With the table out of reach, only the cache can answer.
    await sql('begin; lock t');
    expect(await read('slow:2')).toBe('old');
  },
);

test('reads of one key share queries while memcached is down', async () => {
  const { read, memcached } = await automatic(SCHEMA, [{ ...slowly(0.05, 'clock_timestamp()'), ttl: 60 }]);
  await memcached.stop();
  const answers = await Promise.all(Array.from({ length: 500 }, () => read('slow:1')));
  expect(new Set(answers).size).toBeLessThan(10);
});

test('no read joins a query that began before it', async () => {
  const { lookups, sql } = await automatic(SCHEMA, []);
  const ask = () => lookups.source.query(slowly(1).query, ['1']).then(({ value }) => value);
  const early = ask();
  await until(async () => (await sql(`${ACTIVE} and wait_event = 'PgSleep'`)).length > 0);
  await sql(`update t set v = 'new'`);
  expect(await Promise.all([early, ask()])).toEqual(['old', 'new']);
});

test('a slow lookup leaves a connection for the others', async () => {
  const { read, sql, adminUrl } = await automatic(SCHEMA, [slowly(15), QUICK], {
    postgres: { lookupConnections: 4 },
  });
  let ended = 0;
  const slow = keys('slow', 4).map((key) => outcomeOf(read(key)).then(() => ended++));
  await until(async () => (await sql(`${ACTIVE} and wait_event = 'PgSleep'`)).length >= 3);
  expect([await read('quick:1'), ended]).toEqual(['old', 0]);
  await until(() =>
    queryOnce(adminUrl, ACTIVE.replace('select', 'select pg_cancel_backend(pid)')).then(
      () => ended === slow.length,
    ),
  );
});

test('a locked table holds up no other, however many lookups read it', async () => {
  const locked = Array.from({ length: 10 }, (_, at) => ({
    key: `l${at}:{id}`,
    query: `select v from t where id = $1 and ${at} >= 0`,
  }));
  const { read, url } = await automatic(SCHEMA, [...locked, QUICK], { postgres: { lookupConnections: 4 } });
  for (const at of [0, 1, 2, 3, 4]) await read(`l${at}:100`);
  const migration = await sqlSession(url);
  await migration('begin; lock t');
  let ended = 0;
  const waiting = locked.flatMap((_, at) => keys(`l${at}`, 5).map((key) => read(key).finally(() => ended++)));
  for (const key of keys('quick', 20)) expect(await read(key)).toBe('old');
  expect(ended).toBe(0);
  await migration('commit');
  expect(new Set(await Promise.all(waiting))).toEqual(new Set(['old']));
});

test('processes leave connections free where there are few, and fail no read for that', async () => {
  const { adminUrl, url, config } = await automatic(SCHEMA, []);
  const { role } = await roleIn(adminUrl);
  await queryOnce(adminUrl, `alter role ${role} connection limit 16`);
  const asRole = changeUrl(url, { username: role, password: role });
  const sources = [1, 2, 3, 4].map(() =>
    closing(new PostgresLookupSource({ ...config.postgres, url: asRole })),
  );
  const { query } = slowly(0.03);
  const answers = await Promise.all(
    sources.flatMap((source) => keys('', 60).map((key) => source.query(query, [key.slice(1)]))),
  );
  expect(new Set(answers.map(({ value }) => value))).toEqual(new Set(['old']));
  // A dropped connection lingers for a moment. Idle ones are closed only after 5 s.
  const open = async () => (await queryOnce(adminUrl, `${ACTIVE} and usename = '${role}'`)).length;
  await until(async () => (await open()) <= 12, 'connections to be left', 3000);
  expect(await open()).toBeGreaterThanOrEqual(4);
  await queryOnce(asRole, 'select');
});
