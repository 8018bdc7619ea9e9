import { expect, onTestFinished, test } from 'vitest';
import { replaceParameter } from '../../adapters/postgres/analysis/parameters.js';
import { eachName } from '../../adapters/postgres/formats/rules.js';
import { answerIn, encodePage, LEAF } from '../../src/lookups/decks/page.js';
import { until } from '../rig/process.js';
import { seeded } from '../rig/random.js';
import { automatic } from '../support/auto.js';
import { LCR, lcrTables, preloading } from '../support/decks.js';

const RATES = `${lcrTables()} insert into rates values ('44', 1, 1), ('447', 2, 2), ('44770', 3, 9), ('33', 1, 1)`;

test("each carrier's own longest match counts, and a change clears only the numbers under its prefix", async () => {
  const { read, missed, change, retired } = await automatic(RATES, [LCR]);
  const keys = ['447701', '44781', '4411', '44', '3312', '55'].map((number) => `lcr:${number}`);
  const all = () => Promise.all(keys.map(read));
  expect(await all()).toEqual(['alpha,beta,gamma', 'alpha,beta', 'alpha', 'alpha', 'alpha', undefined]);
  expect(await missed(keys)).toEqual([]);
  await change(`update rates set cents = 0.5 where prefix = '447'`);
  expect(await missed(keys)).toEqual(['lcr:447701', 'lcr:44781']);
  await change(`insert into rates values ('4411', 3, 0); update carriers set active = false where id = 2`);
  expect(await missed(keys)).toEqual(['lcr:447701', 'lcr:44781', 'lcr:4411']);
  expect([await all(), retired]).toEqual([
    ['alpha,gamma', 'alpha', 'gamma,alpha', 'alpha', 'alpha', undefined],
    [],
  ]);
});

test('a change to a short prefix reaches the pages far below it', async () => {
  const deep = `insert into rates select '44770' || n, 3, 9 from generate_series(100, 499) n`;
  const rig = await automatic(`${RATES}; ${deep}`, [{ ...LCR, preload: true }]);
  await preloading(rig, onTestFinished)();
  await Promise.all(rig.reader.preloaders.map((preloader) => preloader.stop()));
  expect(await rig.missed(['lcr:447701234'])).toEqual([]);
  await rig.change(`update rates set cents = 5 where prefix = '44'`);
  expect(await rig.read('lcr:447701234')).toBe('beta,alpha,gamma');
});

test('a preloaded deck fills again by itself, and then no number needs a query', async () => {
  const rig = await automatic(RATES, [{ ...LCR, preload: true }]);
  const full = preloading(rig, onTestFinished);
  const keys = ['447701', '44781', '44', '55', '', '+44', 'abc', '44%'].map((number) => `lcr:${number}`);
  for (const cause of [
    () => rig.change(`truncate rates; insert into rates values ('44', 2, 1), ('ab', 1, 1)`),
    () => rig.change(`insert into rates values ('4477', 3, 0)`),
    () => rig.memcached.raw('flush_all\r\n'),
  ]) {
    await cause();
    await full();
    expect(await rig.missed(keys)).toEqual([]);
  }
  const answers = await Promise.all(keys.map(rig.read));
  expect(answers).toEqual(['gamma,beta', 'beta', 'beta', undefined, undefined, undefined, 'alpha', 'beta']);
});

test.each(['= $1', '= any ($1)'])("with %s, a query's own names keep their meaning", async (comparison) => {
  const names = 'p n argument stem most listsOthers low high above longer known crowded v first q'.split(' ');
  const lookup = {
    key: 'lrn:{number}',
    query: `select concat(${names.map((name) => `to_jsonb("${name}") ->> 'lrn'`)})
      from ported, ${names.map((name) => `lateral (select ported.lrn) "${name}"`)} where number ${comparison}`,
    longestPrefix: 'ported.number',
  };
  const schema = `create table ported (number text primary key, lrn text); insert into ported values ('212', 'x')`;
  const { read, missed } = await automatic(schema, [{ ...lookup, ttl: 60 }]);
  const expected = 'x'.repeat(names.length);
  expect(await read('lrn:2125')).toBe(expected);
  await until(async () => (await missed(['lrn:2125'])).length === 0);
  expect(await read('lrn:2125')).toBe(expected);
});

test('the names for a change are made only as they are needed', () => {
  const tag = [0, 1].map((parameter) => ({ parameter, likeness: 'exact' }));
  const rule = { pattern: 'r:{tenant}:{number}', tag, namesValue: true, prefixes: true };
  const [first] = eachName('id', rule, [['a', '4'], undefined]);
  expect(first).toBe('mcdbridge:v:r:a:*:id');
});

test('a page gives the answer of the longest suffix, whatever its texts hold', () => {
  for (let seed = 0; seed < 300; seed++) {
    const { times, text } = seeded(seed);
    const some = () => text(['1', '2', 'é', 'ÿ', '\n', '😀'], 3);
    const answers = new Map(['', ...times(8, some)].map((suffix, at) => [suffix, `V${at}>`]));
    const page = encodePage(LEAF, [...answers]);
    const rest = some() + some();
    const [longest] = [...answers.keys()]
      .filter((suffix) => rest.startsWith(suffix))
      .sort((a, b) => b.length - a.length);
    expect(answerIn(page, '49', `49${rest}`), `seed ${seed}`).toBe(answers.get(longest));
  }
});

test('a parameter is replaced only where PostgreSQL would see one', () => {
  const kept = [
    `'$1'`,
    `'a''$1'`,
    `E'\\'$1'`,
    '"$1"',
    '$$ $1 $$',
    '$a$ $$ $1 $a$',
    'a$1',
    '$12',
    '$2',
    "-- $1 '\n",
    "/* /* ' */ $1 */",
  ];
  for (let seed = 0; seed < 300; seed++) {
    const { times, pick, below } = seeded(seed);
    const parts = times(8, () => (below(3) ? pick(kept) : '$1'));
    const expected = parts.map((part) => (part === '$1' ? '(x)' : part));
    expect(replaceParameter(parts.join(' + '), 1, 'x')).toBe(expected.join(' + '));
  }
});
