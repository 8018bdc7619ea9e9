// The commands and the metrics, for lookups with `watch: auto`.
import { expect, test } from 'vitest';
import { generationNames } from '../../src/formats/stored-names.js';
import { agi } from '../rig/agi.js';
import { startDaemon, writeConfig } from '../rig/daemon.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { commandsFor } from '../support/commands.js';
import { bridge, ownMemcached, stopping } from '../support/fixtures.js';

const SCHEMA = `
  create table teams (id int primary key, name text);
  create table users (name text primary key, team int);
  create table rates (prefix text primary key, cents int);
  insert into teams values (1, 'red'), (2, 'blue');
  insert into users values ('ann', 1), ('bob', 2), ('two words', 1);
  insert into rates values ('49', 5)`;
const TEAM = 'select t.name from users u join teams t on t.id = u.team where u.name = $1';
const LOOKUPS = [
  { key: 'team:{name}', query: TEAM, watch: 'auto' },
  { key: 'rate:{number}', query: 'select cents from rates where prefix = $1', longestPrefix: 'rates.prefix' },
  { key: 'any:{name}', query: 'select team from users where lower(name) = lower($1)', watch: 'auto' },
];
const KEYS = ['team:ann', 'team:bob', 'team:two words', 'rate:4930', 'any:ANN'];

async function warmed(options = {}) {
  const rig = await automatic(SCHEMA, LOOKUPS, options);
  await rig.missed(KEYS);
  return { ...rig, ...commandsFor(rig.written) };
}

test('verify finds stale values and prefixes, and repairs them', async () => {
  const { json, sql, running, takeQueued, read, client, reader } = await warmed({
    servers: 2,
    cache: { namespace: 'p:' },
  });
  await client.set('team:bob', "another program's");
  expect(await json('verify', '--all')).toMatchObject({ exit: 0, compared: 7, stale: [], unidentified: 0 });
  await running.stop();
  await sql(
    `update teams set name = 'new' where id = 1; insert into rates values ('493', 1); update users set team = 2 where name = 'ann'`,
  );
  await takeQueued();
  // Its value is wrong too, but nobody would be given it.
  await client.deleteMany(generationNames(reader.trust.audit.plans['any:{name}'].id));
  const stale = ['rate:49*', 'team:ann', 'team:two words'];
  expect(await json('verify', '--all')).toMatchObject({ exit: 3, compared: 6, stale });
  expect(await json('verify', '--all', '--repair')).toMatchObject({ exit: 0, repaired: 3 });
  expect(await Promise.all(KEYS.map(read))).toEqual(['blue', 'blue', 'new', '1', '2']);
});

test('verify says what it has not looked at', async () => {
  const { json, sql } = await warmed({ cache: { servers: (await ownMemcached({ args: ['-X'] })).address } });
  expect(await json('verify', '--all')).toMatchObject({
    compared: 3,
    passedOver: 0,
    unchecked: ['rate:{number}', 'any:{name}'],
  });
  await sql('alter table teams disable trigger user');
  expect(await json('verify', '--all')).toMatchObject({ compared: 0, passedOver: 3 });
});

test('locate and get --cached find the items that hold a value', async () => {
  const { json, run, client } = await warmed({ servers: 2 });
  const { sent, server } = await json('locate', 'team:ann');
  expect([server, await client.get(sent)]).toEqual([client.serverFor(sent), expect.stringMatching(/red$/)]);
  expect((await run('locate', 'rate:493')).stdout).toMatch(
    /or under +mcdbridge:v:rate:49\*:\w+ .*watch +auto/s,
  );
  const cached = async (key) => (await json('get', '--cached', key)).value;
  expect([await cached('team:ann'), await cached('rate:4999'), await cached('any:bob')]).toEqual([
    'red',
    '5',
    null,
  ]);
});

test('doctor accepts such lookups, names their missing indexes, and suggests watch: auto', async () => {
  const { json, written } = await warmed();
  const remedies = ({ findings }) =>
    findings.filter(({ part, remedy }) => part.startsWith('lookup') && remedy).map(({ remedy }) => remedy);
  const healthy = await json('doctor');
  expect([healthy.exit, remedies(healthy)]).toEqual([
    0,
    [
      'create index concurrently on public.users (team);',
      'create index concurrently on public.users (lower(name));',
    ],
  ]);
  const lookups = [
    { key: 'short:{name}', query: TEAM },
    { key: 'none:{name}', query: TEAM },
    { key: 'dice', query: 'select random()' },
    { key: 'now', query: 'select now()', watch: 'auto' },
  ];
  const watch = [{ table: 'users', keys: 'short:{name}' }];
  expect(remedies(await commandsFor({ ...written, lookups, watch }).json('doctor')).slice(-4)).toEqual([
    'give the lookup "watch: auto", or watch that too, or rely on a ttl',
    'give the lookup "watch: auto", or add a watch with keys: ["none:{name}"]',
    expect.stringMatching(/^add a watch.*would refuse it.*random/),
    expect.stringMatching(/^give it a ttl/),
  ]);
});

test("a lookup's reads and retirements are counted, and a reload takes none back", async () => {
  const { written, sql, drained } = await bridge({ schema: SCHEMA, watch: [], lookups: LOOKUPS });
  const config = { ...written, listen: { agi: 0, http: 0 } };
  const file = writeConfig(config);
  const daemon = stopping(await startDaemon(file));
  const read = () => agi(daemon.port('agi'), 'mcdget,V,team:ann');
  async function counts() {
    const page = await (await fetch(`http://127.0.0.1:${daemon.port('http')}/metrics`)).text();
    return [...page.matchAll(/^mcdbridge_lookup_\w+\{lookup="team:.* (\d+)$/gm)].map(([, count]) =>
      Number(count),
    );
  }
  expect(await counts()).toEqual([0, 0, 0, 0, 0]);
  await read().then(read);
  writeConfig({ ...config, limits: { actionTimeoutMs: 19_000 } }, file);
  daemon.child.kill('SIGHUP');
  await until(() => daemon.logs('reloaded').length);
  await read();
  await sql('truncate teams').then(() => drained());
  expect([await counts(), await counts()]).toEqual([
    [2, 1, 0, 1, 0],
    [2, 1, 0, 1, 0],
  ]);
});
