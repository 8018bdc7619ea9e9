// `install` and `uninstall` beside writers.
import { expect, test } from 'vitest';
import { install, uninstall } from '../../adapters/postgres/index.js';
import { validate } from '../../src/config/fields.js';
import { configSchema } from '../../src/config/schema.js';
import { until } from '../rig/process.js';
import { bridge, sqlSession } from '../support/fixtures.js';
import { column, SHOP } from '../support/owners.js';

const WAYS = {
  'watch: auto': (tables: string[]) => ({ lookups: tables.map((table) => column(table, 'name', table)) }),
  'a watch': (tables: string[]) => ({ watch: tables.map((table) => ({ table, keys: `${table}:{id}` })) }),
};

/**
 * Runs each statement again and again during `work`, in a session of its own. A write fails if it waits longer than
 * `limitMs` for a lock. Gives the longest that one took.
 */
async function whileWriting(
  url: string,
  statements: string[],
  limitMs: number,
  work: () => Promise<unknown>,
) {
  let [done, longestMs] = [false, 0];
  const writers = await Promise.all(statements.map(() => sqlSession(url)));
  const writing = writers.map(async (writer, at) => {
    await writer(`set lock_timeout = ${limitMs}`);
    while (!done) {
      const start = performance.now();
      await writer(statements[at]);
      longestMs = Math.max(longestMs, performance.now() - start);
      await writer('select pg_sleep(0.02)');
    }
  });
  await Promise.all([work().finally(() => (done = true)), ...writing]);
  return Math.round(longestMs);
}

const each = (count: number, statement: string) =>
  `do $$ begin for i in 1..${count} loop execute format('${statement}', i); end loop; end $$`;

const SHAPES = {
  '500 tables': {
    schema: each(500, 'create table t%s (id int, name text)'),
    tables: Array.from({ length: 500 }, (_, at) => `t${at + 1}`),
    written: ['t1', 't250', 't500'],
  },
  '1,000 partitions': {
    schema: `create table t (id int, name text) partition by list (id);
      ${each(1000, 'create table t%1$s partition of t for values in (%1$s)')}`,
    tables: ['t'],
    written: ['t'],
  },
};

test.each(Object.keys(SHAPES).flatMap((shape) => Object.keys(WAYS).map((way) => [shape, way])))(
  'with %s and %s, no writer waits longer than lockTimeoutMs',
  async (shape, way) => {
    const { schema, tables, written } = SHAPES[shape];
    const rig = await bridge({ schema, watch: [] });
    const config = validate(configSchema, { ...rig.written, ...WAYS[way](tables) });
    const inserts = written.map((table) => `insert into ${table} values (1)`);
    for (const change of [install, uninstall]) {
      const start = performance.now();
      const longestMs = await whileWriting(rig.url, inserts, config.postgres.lockTimeoutMs, () =>
        change(config),
      );
      console.log(
        `${shape}, ${way}: ${change.name} took ${Math.round(performance.now() - start)} ms, and the slowest write ${longestMs} ms`,
      );
    }
  },
  300_000,
);

test.each(Object.keys(WAYS))(
  '%s comes and goes between writers that lock in opposite orders',
  async (way) => {
    const { url, written, sql, config: empty } = await bridge({ schema: SHOP, watch: [] });
    const config = validate(configSchema, { ...written, ...WAYS[way](['users', 'items']) });
    const writes = [
      ['users', 'items'],
      ['items', 'users'],
    ].map((tables) =>
      tables.map((table) => `update ${table} set name = '' where false`).join('; select pg_sleep(0.05); '),
    );
    await whileWriting(url, writes, config.postgres.lockTimeoutMs, async () => {
      for (const removing of [() => install(empty), () => uninstall(config), () => install(empty)]) {
        await install(config);
        await removing();
        expect(await sql(`select from pg_trigger where tgname like 'mcd%'`)).toEqual([]);
      }
    });
  },
);

test('lockTimeoutMs is for all partitions together, and not for each', async () => {
  const { url, written, sql } = await bridge({
    schema: `create table t (id int) partition by list (id); ${each(4, 'create table t%1$s partition of t for values in (%1$s)')}`,
    watch: [{ table: 't', keys: 'old:{id}' }],
    postgres: { lockTimeoutMs: 1000 },
  });
  const holders = await Promise.all([1, 2, 3, 4].map(() => sqlSession(url)));
  for (const [at, holder] of holders.entries())
    await holder(`begin; insert into t${at + 1} values (${at + 1})`);
  const installing = install(
    validate(configSchema, { ...written, watch: [{ table: 't', keys: 'new:{id}' }] }),
  );
  const outcome = installing.then(String, String);
  await until(
    async () => (await sql(`select from pg_locks where not granted and relation = 't1'::regclass`)).length,
  );
  // Each lets go in time for a lock_timeout of its own.
  const ending = holders.map((holder, at) => holder(`select pg_sleep(${0.7 * (at + 1)}); commit`));
  await sql('set lock_timeout = 2000; insert into t values (1)');
  expect(await outcome).toContain('1000 ms');
  await Promise.all(ending);
});
