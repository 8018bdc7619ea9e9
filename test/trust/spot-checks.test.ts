// Spot checks find what nothing else notices, and raise no false alarm.
import { describe, expect, test } from 'vitest';
import { PostgresLookupSource } from '../../adapters/postgres/index.js';
import { Lookups } from '../../src/index.js';
import { draw, HitSample } from '../../src/lookups/source/hit-sample.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { closing, recordingLog } from '../support/fixtures.js';

const SCHEMA = `
  create table routes (did text primary key, target text, note text);
  insert into routes values ('100', 'alice'), ('200', 'bob');
  create table hidden (suffix text); insert into hidden values ('-old');
  create function suffix() returns text language plpgsql stable as 'begin return (select suffix from hidden); end'`;
const QUERY = 'select target || suffix() from routes where did = $1';
const LEAKY = { key: 'did:{did}', query: QUERY, ttl: 300, reads: { suffix: [] } };
const PLAIN = { key: 'did:{did}', query: QUERY, ttl: 300, watch: undefined };
const WATCHED = { watch: [{ table: 'routes', keys: ['did:{did}'], columns: ['target'] }] };
const HIDDEN_CHANGE = `update hidden set suffix = '-new'`;
const NONE = { agrees: 0, varies: 0, stale: 0 };

/** Its rounds run only when the test says so. */
async function checking(lookup: object, options = {}) {
  const rig = await automatic(SCHEMA, [lookup], options);
  const program = (source = new PostgresLookupSource(rig.config.postgres)) => {
    const log = recordingLog();
    const lookups = new Lookups(rig.client, closing(source), rig.config.lookups, { log });
    lookups.spotChecks.stop();
    const read = async (key: string) => (await lookups.get(lookups.match(key)))?.toString();
    const heat = (key: string) =>
      until(async () => {
        const hits = () => [...lookups.counts.values()][0].hits;
        const before = hits();
        await read(key);
        return hits() > before;
      });
    const round = async () => {
      await lookups.trust.check();
      await lookups.spotChecks.round();
      return lookups.spotChecks.counts;
    };
    return { lookups, log, read, heat, round };
  };
  return { ...rig, program, ...program() };
}

describe('a stale answer is logged, counted and mended', () => {
  test.each([
    ['with watch: auto', LEAKY, {}, 'did:100'],
    ['with a hand-written watch', PLAIN, WATCHED, 'did:100'],
    ['of a longest prefix', { ...LEAKY, longestPrefix: 'routes.did' }, {}, 'did:100555'],
    ['with a limit', { ...LEAKY, query: `${QUERY} limit 1` }, {}, 'did:100'],
  ])('%s', async (_, lookup, options, key) => {
    const { heat, read, change, round, log } = await checking(lookup, options);
    await heat(key);
    await change(HIDDEN_CHANGE);
    expect(await read(key)).toBe('alice-old');
    expect(await round()).toEqual({ ...NONE, stale: 1 });
    expect(log.lines).toContainEqual(
      expect.objectContaining({ key, message: expect.stringMatching(/stale answer/) }),
    );
    expect(await read(key)).toBe('alice-new');
  });

  test('along with the keys that were not sampled', async () => {
    const { heat, read, change, round } = await checking(LEAKY);
    await heat('did:100');
    await read('did:200');
    await change(HIDDEN_CHANGE);
    await round();
    expect(await read('did:200')).toBe('bob-new');
  });
});

describe('no alarm is raised', () => {
  const AGGREGATE = `select string_agg(target, ',') from routes where length(did) = length($1)`;
  const MOVE_ROW = `update routes set note = 'moved' where did = '100'`;
  test.each([
    ['the clock', { key: 'did:{did}', query: 'select now() from routes where did = $1', ttl: 300 }, {}],
    [
      'the clock, under a hand-written watch',
      { ...PLAIN, query: 'select suffix(), current_date from routes where did = $1' },
      WATCHED,
    ],
    [
      'the order of rows',
      { key: 'did:{did}', query: 'select target from routes where length(did) = length($1) limit 1' },
      {},
    ],
    ['the order in an aggregate', { key: 'did:{did}', query: AGGREGATE }, {}],
  ])('by %s', async (_, lookup, options) => {
    const { heat, change, round } = await checking(lookup, options);
    await heat('did:100');
    await change(`${MOVE_ROW}; ${HIDDEN_CHANGE}`);
    expect(await round()).toEqual({ ...NONE, varies: 1 });
  });

  test.each([
    ['has a ttl and no watch', PLAIN, {}],
    ['has them turned off', { ...LEAKY, spotChecks: false }, {}],
    ['has them turned off with all others', LEAKY, { postgres: { spotChecks: false } }],
  ])('by a lookup that %s', async (_, lookup, options) => {
    const { heat, read, change, round } = await checking(lookup, options);
    await heat('did:100');
    await change(HIDDEN_CHANGE);
    expect([await round(), await read('did:100')]).toEqual([NONE, 'alice-old']);
  });

  test('by a change that waits for delivery', async () => {
    const { heat, sql, running, round } = await checking(LEAKY);
    await heat('did:100');
    await running.stop();
    await sql(`update routes set target = 'carol'`);
    expect(await round()).toEqual(NONE);
  });

  test('by a value that is changed, changed back and cached again during the check', async () => {
    const { program, config, change, heat } = await checking(LEAKY);
    const source = new PostgresLookupSource(config.postgres);
    const aside = source.aside.bind(source);
    source.aside = (work) =>
      aside((real) =>
        work({
          ...real,
          async query(...request) {
            await change(`update routes set target = 'carol'`);
            const result = await real.query(...request);
            await change(`update routes set target = 'alice'`);
            await heat('did:100');
            return result;
          },
        }),
      );
    const racing = program(source);
    await racing.heat('did:100');
    expect(await racing.round()).toEqual(NONE);
  });
});

test('of several readers, one checks in each round', async () => {
  const { program } = await checking(LEAKY);
  const programs = [program(), program(), program()];
  for (const { heat } of programs) await heat('did:100');
  const counts = await Promise.all(programs.map(({ round }) => round()));
  expect(counts.map(({ agrees }) => agrees).sort()).toEqual([0, 0, 1]);
});

test('a hot key is drawn from among many cold ones, and a quiet lookup beside a busy one', () => {
  const sample = new HitSample(() => {});
  for (let at = 0; at < 100_000; at++) sample.add(at % 2 ? 'hot' : `cold:${at}`);
  const keys = draw([sample.take(), [['quiet', 1]]], 50).map(([key]) => key);
  expect([keys.length <= 50, keys.includes('hot'), keys.includes('quiet')]).toEqual([true, true, true]);
});
