import { expect, onTestFinished, test } from 'vitest';
import { explainLookups } from '../../bridge/explain/explain.js';
import { agi } from '../rig/agi.js';
import { startPostgres } from '../rig/postgres.js';
import { OTHER_COLLATION } from '../rig/postgres-binaries.js';
import { until } from '../rig/process.js';
import { seeded } from '../rig/random.js';
import { automatic } from '../support/auto.js';
import { LCR, lcrTables, preloading } from '../support/decks.js';
import { bridge, stopping } from '../support/fixtures.js';

const LONGEST = {
  key: 'one:{number}',
  query: `select name from rates join carriers c on c.id = carrier where prefix = $1 and active order by cents, name`,
  longestPrefix: 'rates.prefix',
};
const NAMES = ['', 'alpha', 'beta', 'gamma'];

const digits = (random, count: number, from = '0123456789') =>
  random.times(count, () => random.pick([...from])).join('');
const SHAPES = {
  clustered: (random) => random.pick(['4', '49', '499', '99']) + digits(random, random.below(6), '0199'),
  sparse: (random) => `${1 + random.below(9)}${digits(random, 3 + random.below(9))}`,
  deep: (random) => '1'.repeat(1 + random.below(14)) + digits(random, random.below(4), '129'),
  'very deep': (random) => '7'.repeat(random.below(31)) + digits(random, random.below(4), '789'),
  odd: (random) =>
    random.pick(['', '+', '+4', '1234#', 'a', 'A', 'é']) + digits(random, random.below(6), '019*b'),
};

test.each([
  ['clustered', 'text'],
  ['clustered', 'numeric(12, 1)'],
  ['sparse', 'bigint'],
  ['deep', 'char(20)'],
  ['very deep', 'varchar(40)'],
  ['odd', `text collate ${OTHER_COLLATION}`],
])('both forms give the answers of a generated %s deck of %s', { timeout: 180_000 }, async (shape, type) => {
  const random = seeded(Number(process.env.MCD_SEED ?? 1) + shape.length);
  const somePrefix = () => SHAPES[shape](random);
  const rig = await automatic(lcrTables(type), [{ ...LCR, preload: true }, LONGEST]);
  const full = preloading(rig, onTestFinished);
  const rates = new Map<string, { prefix: string; carrier: number; cents: number }>();
  async function write(count: number) {
    const rows = random.times(count, () => ({
      prefix: somePrefix(),
      carrier: 1 + random.below(3),
      cents: random.below(50),
    }));
    const added = new Map(rows.map((row) => [`${row.carrier} ${row.prefix}`, row]));
    const gone = [...rates.keys()].filter((name) => !added.has(name) && random.below(rates.size) < count);
    for (const [name, row] of added) rates.set(name, row);
    await rig.sql(
      `with gone as (delete from rates where (prefix, carrier) in (select prefix, carrier from json_populate_recordset(null::rates, $2)))
       insert into rates select * from json_populate_recordset(null::rates, $1) on conflict (prefix, carrier) do update set cents = excluded.cents`,
      [JSON.stringify([...added.values()]), JSON.stringify(gone.map((name) => rates.get(name)))],
    );
    for (const name of gone) rates.delete(name);
    await rig.drained();
  }
  const byPrice = (a, b) => a.cents - b.cents || a.carrier - b.carrier;
  function truthOf(number: string) {
    const matching = [...rates.values()]
      .filter(({ prefix }) => prefix.length <= 32 && number.startsWith(prefix))
      .sort((a, b) => b.prefix.length - a.prefix.length || byPrice(a, b));
    const best = matching.filter((rate) => rate === matching.find(({ carrier }) => carrier === rate.carrier));
    return [
      best
        .sort(byPrice)
        .map(({ carrier }) => NAMES[carrier])
        .join() || undefined,
      NAMES[matching[0]?.carrier],
    ];
  }

  const numbers = random.times(150, () => somePrefix() + digits(random, random.below(4), '0127899#'));
  const answers = () =>
    Promise.all(numbers.map((number) => Promise.all([rig.read(`lcr:${number}`), rig.read(`one:${number}`)])));
  for (const count of [1500, 20, 20, 200, 5]) {
    await write(count);
    expect(await answers()).toEqual(numbers.map(truthOf));
    await full();
    expect(await rig.missed(numbers.map((number) => `lcr:${number}`))).toEqual([]);
    expect(await answers()).toEqual(numbers.map(truthOf));
  }
  expect(rig.reader.counts.get(LONGEST.key).hits).toBeGreaterThan(20);
});

test('no read mixes the rows of two moments', async () => {
  // Each commit moves the route to the other prefix, so the default is never right.
  const schema = `create table routes (prefix text primary key, target text); insert into routes values ('', 'never'), ('4', 'short')`;
  const lookup = {
    key: 'r:{number}',
    query: 'select target from routes where prefix = $1',
    longestPrefix: 'routes.prefix',
  };
  const { read, sql, reader } = await automatic(schema, [lookup], { servers: 3 });
  const seen = new Set();
  let writing = true;
  const readers = [1, 2, 3, 4].map(async () => {
    while (writing) seen.add(await read('r:4930123'));
  });
  for (let turn = 0; turn < 60; turn++) {
    const [prefix, target] = turn % 2 ? ['4', 'short'] : ['49301', 'long'];
    await sql(`update routes set prefix = $1, target = $2 where prefix <> ''`, [prefix, target]);
    await until(async () => (await read('r:4930123')) === target);
  }
  writing = false;
  await Promise.all(readers);
  expect([[...seen].sort(), reader.counts.get(lookup.key).hits > 0]).toEqual([['long', 'short'], true]);
});

test('daemons preload each tenant, say how full it is, and answer with PostgreSQL down', {
  timeout: 180_000,
}, async () => {
  const postgres = stopping(await startPostgres());
  const { daemon, sql, drained, memcacheds } = await bridge({
    postgresUrl: postgres.url,
    servers: 2,
    schema: `create table ported (tenant int, number text, lrn text, primary key (tenant, number));
      insert into ported select n % 2, 2120000000 + 37 * n, 'old' from generate_series(1, 20000) n`,
    watch: [],
    lookups: [
      {
        key: 'lrn:{tenant}:{number}',
        query: 'select lrn from ported where tenant = $1 and number = $2',
        longestPrefix: 'ported.number',
        preload: true,
      },
    ],
    listen: { agi: 0, http: 0 },
  });
  const [first, second] = [await daemon(), await daemon()];
  const full = () =>
    until(
      async () => /deck lrn:\S+ +full, in \d+ pages/.test((await second.run('status')).stdout),
      'a full deck',
      50_000,
    );
  await full();
  await first.stop();
  await sql(`create table next (like ported including all); insert into next select tenant, number, 'new' from ported;
    truncate ported; insert into ported table next`);
  await drained();
  await memcacheds[1].stop();
  await memcacheds[1].start();
  await full();
  await postgres.stop();
  const get = async (key: string) => (await agi(second.port('agi'), `mcdget,V,${key}`)).MCDRESULT;
  const keys = ['lrn:1:2120000037', 'lrn:0:2120000037', 'lrn:0:2120740000', 'lrn:0:9995550000', 'lrn:1:+1x'];
  expect(await Promise.all(keys.map(get))).toEqual(['0', '16', '0', '16', '16']);
  expect((await agi(second.port('agi'), 'mcdget,V,lrn:1:2120000037')).V).toBe('new');
});

test('a row whose answer fails spoils only its own numbers, and is reported', async () => {
  const schema = `create table rates (prefix text primary key, cents int);
    insert into rates select n, n - 493050 from generate_series(493000, 493099) n`;
  const lookup = {
    key: 'r:{number}',
    query: 'select 100 / cents from rates where prefix = $1',
    longestPrefix: 'rates.prefix',
    preload: true,
  };
  const rig = await automatic(schema, [lookup]);
  preloading(rig, onTestFinished);
  const { full, problem } = await until(async () => {
    const fullness = await rig.reader.preloaders[0].fullness();
    return fullness.problem?.includes('zero') && fullness;
  });
  expect([full, problem]).toEqual([false, expect.stringContaining('division by zero')]);
  expect([await rig.missed(['r:4930511', 'r:4930001']), await rig.read('r:4930511')]).toEqual([[], '100']);
  await expect(rig.read('r:4930501')).rejects.toThrow('division by zero');
});

test('explain and doctor name the rows that can never match', async () => {
  const rows = `insert into rates values ('44', 1, 1), ('+33', 1, 1), ('', 1, 1), ('4477[1-3]', 1, 1), ('49 ', 1, 1), ('1800XXX', 1, 1)`;
  const { config, daemon } = await bridge({ schema: lcrTables() + rows, watch: [], lookups: [LCR] });
  expect((await explainLookups(config))[0].deadPrefixes.sort()).toEqual(['1800XXX', '4477[1-3]', '49 ']);
  const running = await daemon();
  for (const command of ['explain', 'doctor'])
    expect((await running.run(command)).stdout).toContain('"4477[1-3]"');
});

test('a column of another type is refused by the name of the type', async () => {
  const schema = `create type prefix_range as enum ('44'); ${lcrTables('prefix_range')}`;
  await expect(bridge({ schema, watch: [], lookups: [LONGEST] })).rejects.toThrow('is of type prefix_range');
});
