// What the commands print for people.
import { expect, test } from 'vitest';
import { mcdbridge, startDaemon, writeConfig } from '../rig/daemon.js';
import { commandsFor } from '../support/commands.js';
import { bridge, LOOKUP_ROUTES, ownMemcached, stopping } from '../support/fixtures.js';

test('install and uninstall sum up what they did', async () => {
  const { written, sql } = await bridge({ lookups: LOOKUP_ROUTES });
  await sql(`create table a (id int); create table b (id int); delete from routes`);
  const watch = [...written.watch, ...['a', 'b'].map((table) => ({ table, keys: [`${table}:{id}`] }))];
  const { run, json } = commandsFor({ ...written, watch });
  const lines = async (command: string) => (await run(command)).stdout.trimEnd().split('\n');
  expect(await lines('uninstall')).toEqual([
    'stopped watching',
    'removed triggers: public.routes',
    'removed unused trigger functions',
    'removed schema mcd, with 2 undelivered rows',
  ]);
  expect(await lines('install')).toEqual([
    'created schema mcd',
    'updated the catalogue',
    'added triggers: public.routes, public.a, public.b',
    'started watching: public.routes, public.a, public.b',
    'set up lookups: did:{did}',
  ]);
  await sql('alter table a disable trigger user');
  expect((await json('install', '--dry-run')).steps).toContain('the insert function of public.a is outdated');
  expect(await lines('install')).toEqual([
    'updated triggers: public.a',
    'enabled triggers: public.a',
    'renewed watches: public.a',
  ]);
});

test('stats leads with what matters, and keeps the raw lines', async () => {
  const memcached = await ownMemcached({ args: ['-c', '500'] });
  const { run } = commandsFor({ cache: { servers: [memcached.address] } });
  expect((await run('stats')).stdout).toContain('no reads yet');
  await memcached.raw(`set k 0 0 524288\r\n${'v'.repeat(524288)}\r\nget k k nothing\r\n`);
  expect((await run('stats')).stdout.split('\n').slice(1, 6)).toEqual([
    'hit rate     66.6% of 3 reads',
    'memory       0.5 of 256 MB (0.1%)',
    'evictions    0',
    expect.stringMatching(/^connections {2}\d of 500$/),
    'items        1',
  ]);
  expect((await run('stats', '--raw')).stdout).toMatch(/^get_hits +2$/m);
  expect((await run('stats', 'settings')).stdout).toMatch(/^maxconns +500$/m);
});

test("check ends with the config's notes, and the daemon warns of them", async () => {
  const { address } = await ownMemcached();
  const file = writeConfig({ cache: { servers: [address], udp: true }, listen: { http: 0 } });
  expect((await mcdbridge(['check', '-c', file])).stdout).toMatch(
    /\n# warning: .*cache.udp: has no effect.*\n$/,
  );
  expect(stopping(await startDaemon(file)).logs('the config may not do what you meant')).toMatchObject([
    { level: 'warn', notes: [expect.stringContaining('cache.udp')] },
  ]);
});

test('before install, doctor does not list every step', async () => {
  const { run, json } = commandsFor((await bridge({ lookups: LOOKUP_ROUTES })).written);
  await run('uninstall');
  const { stdout } = await run('doctor');
  expect(stdout).toMatch(/and \d+ more; --json lists them all\n +-> run "mcdbridge install"/);
  const { findings } = await json('doctor');
  expect(findings.length).toBeGreaterThan(20);
  expect(stdout.split('\n').length).toBeLessThan(findings.length);
});
