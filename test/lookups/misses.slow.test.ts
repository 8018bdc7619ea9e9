// Misses share round trips and prepared statements, and must not pay for each other's faults.
import { expect, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { startPgBouncer } from '../rig/pgbouncer.js';
import { queryOnce } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { bridge, closing, stopping } from '../support/fixtures.js';
import { restarting, steadyCalls } from '../support/steady-calls.js';

const SCHEMA = `create table users as select id, 'user ' || id as name from generate_series(1, 100000) id;
  create index on users (id); create index on users (name text_pattern_ops); analyze users`;
const NAME = 'select name from users where id = $1';
const ids = (count, from = 1) => Array.from({ length: count }, (_, at) => String(from + at));

async function setUp({ pooler = '', ...postgres } = {}) {
  const rig = await bridge({ schema: SCHEMA, watch: [] });
  const url = pooler ? stopping(await startPgBouncer(rig.url, pooler)).url : rig.url;
  const source = closing(new PostgresLookupSource({ ...rig.config.postgres, url, ...postgres }));
  const ask = (sql, keys) =>
    Promise.all(
      keys.map((key) =>
        source.query(sql, [key]).then(
          ({ value }) => value,
          ({ message }) => message,
        ),
      ),
    );
  /** Asks until the query has shown itself quick enough to share a transaction. */
  const warm = (sql) =>
    until(
      async () => new Set((await ask(sql, ids(8, 1000))).map((value) => JSON.parse(value).began)).size <= 2,
    );
  return { ...rig, url, source, ask, warm };
}

const TELLING = (column) =>
  `select ${column} as name, now() || ' ' || pg_backend_pid() as began from users where id = $1`;
const nameIn = (answer) => (answer?.startsWith('{') ? JSON.parse(answer).name : answer);

test.each(['', 'pool_mode = transaction\nserver_round_robin = 1\ndefault_pool_size = 3'])(
  'each miss of a batch gets its own row or its own error (pooler: %j)',
  async (pooler) => {
    const { ask, warm, url } = await setUp({ pooler });
    const sql = TELLING(`name || repeat('', 1 / (id - 7))`);
    await warm(sql);
    const keys = [...ids(200), 'abc', '0', '007', ...ids(200, 300)];
    const expected = (key) =>
      Number(key) === 7 ? 'division by zero' : Number(key) > 0 ? `user ${key}` : undefined;
    expect((await ask(sql, keys)).map(nameIn)).toEqual(keys.map(expected));
    const left = `select count(*)::int as prepared, current_setting('plan_cache_mode') as mode from pg_prepared_statements`;
    expect(await queryOnce(url, left)).toEqual([{ prepared: 0, mode: 'auto' }]);
  },
);

test("the literal 'now' moves on from one miss to the next", async () => {
  const { ask } = await setUp({ lookupConnections: 1 });
  const sql = `select timestamptz 'now' = now() where $1 <> ''`;
  expect([await ask(sql, ['a']), await ask(sql, ['b'])]).toEqual([['true'], ['true']]);
});

test('a batch is read-only too', async () => {
  const { ask, warm, sql: run } = await setUp();
  await run('create sequence numbers');
  const sql = TELLING(`case when id = 3 then nextval('numbers')::text else name end`);
  await warm(sql);
  expect((await ask(sql, ids(4))).map(nameIn)).toEqual([
    'user 1',
    'user 2',
    expect.stringContaining('read-only'),
    'user 4',
  ]);
});

test.each([
  ['one key that hangs', 'id = 3', 60, 1],
  ['keys that are all slow of a sudden', 'id < 100', 0.4, 0],
])('%s makes no other miss of its batch fail', async (_, slow, seconds, failures) => {
  const { ask, warm } = await setUp({ lookupTimeoutMs: 2000, lookupConnections: 10 });
  const sql = TELLING(`name || case when ${slow} then pg_sleep(${seconds})::text else '' end`);
  await warm(sql);
  const answers = (await ask(sql, ids(8))).map(nameIn);
  expect(answers.filter((answer, at) => answer !== `user ${at + 1}`)).toHaveLength(failures);
});

test('a query whose plan depends on its key is planned for each', async ({ skip }) => {
  const { ask, source, sql } = await setUp({ lookupConnections: 1 });
  skip((await sql.value('show server_version_num')) < 140_000, 'plans are counted from PostgreSQL 14 on');
  const plans = (name) =>
    `select custom_plans > 0 from pg_prepared_statements where statement like '%where ${name} %' and statement not like '%pg_prepared%'`;
  await ask(NAME, ids(10));
  await ask('select id from users where name like $1 limit 1', ['nobody%', 'user 99999%']);
  const plannedForEach = async (name) => (await source.query(plans(name), [])).value;
  expect([await plannedForEach('id'), await plannedForEach('name')]).toEqual(['false', 'true']);
});

test('a prepared statement follows a change of type at once, and their number is bounded', async () => {
  const { ask, source, sql } = await setUp({ lookupConnections: 1 });
  expect(await ask(NAME, ['1'])).toEqual(['user 1']);
  await sql('alter table users alter id type text');
  expect(await ask(NAME, ['1', '01'])).toEqual(['user 1', undefined]);
  for (const id of ids(150)) expect(await ask(`select $1::text || '${id}'`, ['x'])).toEqual([`x${id}`]);
  const { value } = await source.query('select count(*) from pg_prepared_statements', []);
  expect(Number(value)).toSatisfy((count) => count > 100 && count <= 130);
});

test('no action fails while memcached restarts', async () => {
  const { daemon, memcached } = await bridge({
    schema: SCHEMA,
    watch: [],
    lookups: [{ key: 'user:{id}', query: NAME, watch: 'auto' }],
    listen: { actions: 0 },
  });
  const idOf = (call) => 1 + ((call * 7) % 3000);
  const answers = await steadyCalls(
    (await daemon()).port('actions'),
    2000,
    (call) => `user:${idOf(call)}`,
    restarting(memcached, 1500),
  );
  expect(answers.filter(({ call, result, body }) => result !== '0' || body !== `user ${idOf(call)}`)).toEqual(
    [],
  );
  expect(await memcached.raw('stats\r\n')).toMatch(/curr_items \d{3}/);
});
