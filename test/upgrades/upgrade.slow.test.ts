// Upgrades from real builds of earlier releases: the first, unless a test names another.
import { expect, test } from 'vitest';
import { LEADER } from '../../adapters/postgres/formats/locks.js';
import { openBridge } from '../../bridge/index.js';
import { writeConfig } from '../rig/daemon.js';
import { RELEASES } from '../rig/old-release.js';
import { changeUrl, queryOnce } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { closing, LOOKUP_ROUTES, PATIENT_MS, recordingLog, roleIn, sqlSession } from '../support/fixtures.js';
import { BUSY, QUIET, RARE, upgrading } from '../support/upgrading.js';

const MOVED = { servers: [0, 1, 2] };

test.each(
  RELEASES.flatMap((from) => [
    [from, 'the same servers', {}],
    [from, 'a server added', MOVED],
  ]),
)(
  'a rolling upgrade from %s with %s loses no invalidation and fails no call',
  { timeout: 120_000 },
  async (from, _, changes) => {
    const { memcacheds, url, sql, install, start, traffic, stale, write, isEmpty, settled } =
      await upgrading(from);
    for (const seat of [0, 1, 2]) await start(seat, 'old');
    await stale();
    const cachedBefore = () =>
      Promise.all(QUIET.flatMap((did) => memcacheds.slice(0, 2).map(({ peek }) => peek(`did:${did}`))));
    const before = await cachedBefore();
    expect(before.filter(Boolean)).toHaveLength(QUIET.length);
    for (const did of RARE) await memcacheds[2].raw(`set did:${did} 1 0 3\r\nold\r\n`);
    await sql(`select mcd.memcache_set('note', 'kept')`);
    await until(() => sql.value(`select mcd.memcache_get('note')`));
    const endTraffic = await traffic();

    // Some rows are parked until a new daemon leads, and some are queued by a transaction that lasts as long.
    memcacheds[1].cut();
    await write(RARE.slice(0, 20));
    await until(async () => !(await isEmpty('parked')));
    const slow = await sqlSession(url);
    await slow('begin');
    for (const did of RARE.slice(20)) await slow('select mcd.memcache_delete($1)', [`did:${did}`]);
    await install('new');
    await slow('update routes set target = target + 1 where did = any ($1)', [RARE.slice(20)]);

    await start(1, 'old');
    for (const seat of [2, 0, 1]) {
      const daemon = await start(seat, 'new', changes);
      if (seat === 2) {
        // Only a leader of the first release is deposed.
        if (from === RELEASES[0]) await until(daemon.leads);
        expect(await isEmpty('parked')).toBe(false);
        memcacheds[1].mend();
        await slow('commit');
      } else await write(RARE);
      await until(daemon.isReady);
      await until(async () => (await stale(RARE)).length === 0);
    }

    expect(await endTraffic()).toEqual([]);
    await settled();
    const after = await cachedBefore();
    expect(await stale()).toEqual([]);
    if (changes === MOVED) return;
    expect(after).toEqual(before);
    expect(await sql.value(`select mcd.memcache_get('note')`)).toBe('kept');
    // With the table out of reach, only a hit can answer.
    const daemon = await start(0, 'new');
    await slow('begin; lock table routes');
    for (const did of QUIET) expect(await daemon.get(did)).toEqual({ V: '0', MCDRESULT: '0' });
  },
);

test('a new daemon takes the lead ahead of old standbys, and sweeps', async () => {
  const { sql, install, start, settled } = await upgrading();
  const old = [await start(0, 'old'), await start(1, 'old')];
  await install('new');
  // A backend that is slow to end leaves the time to see who waits for its lock.
  const backend = await sql.value(`select pid from ${LEADER}`);
  process.kill(backend, 'SIGSTOP');
  const waiting = `select from pg_stat_activity where datname = current_database() and wait_event = 'advisory'
                   and query_start > now() - interval '300 ms'`;
  const [daemon] = await Promise.all([
    start(2, 'new'),
    until(async () => (await sql(waiting)).length > 0).finally(() => process.kill(backend, 'SIGCONT')),
  ]);
  await sql('select mcd.sweep()');
  await settled();
  await until(daemon.isReady);
  expect(await daemon.leads()).toBe(true);
  for (const { isReady } of old) await until(isReady);
  expect(old.flatMap(({ logs }) => logs('this invalidator is active'))).toHaveLength(1);
});

test.each([
  ['has only served old daemons', false],
  ['a new daemon has used too', true],
])('the placement of a deposed leader, which %s, is cleared while it reconnects', async (_, shared) => {
  const { sql, install, start, stop, stale, write, settled } = await upgrading();
  const old = await start(0, 'old');
  await install('new');
  if (shared) await start(1, 'new').then(() => stop(1));
  await until(old.leads);
  await stale(RARE);
  const placements = () =>
    sql(`select id from mcd.placements where jsonb_array_length(rules->'servers') = 2`);
  const before = await placements();
  await until((await start(1, 'new', { servers: [2] })).leads);
  await write(RARE);
  await settled();
  expect(await placements()).toEqual(before);
  expect(await stale(RARE)).toEqual([]);
});

test('an old daemon with an application_name of its own has its keys cleared', async () => {
  const { url, sql, install, start, stale, write, settled } = await upgrading();
  await install('new');
  await until((await start(1, 'new', { servers: [2] })).leads);
  await start(0, 'old', { postgresUrl: `${url}?application_name=switch` });
  await until(async () => (await sql('select from mcd.servers')).length === 3);
  await settled();
  await stale(RARE);
  await write(RARE);
  await settled();
  expect(await stale(RARE)).toEqual([]);
});

test.each([
  ['the same servers', {}],
  ['other servers', { servers: [1, 2] }],
])('rows that the old release has parked reach old and new daemons with %s', async (_, changes) => {
  const { memcacheds, install, start, stale, write, isEmpty, settled } = await upgrading();
  await start(0, 'old');
  await stale();
  memcacheds[0].cut();
  await write([...RARE, ...BUSY]);
  await until(async () => !(await isEmpty('parked')));
  await install('new');
  await until((await start(1, 'new', changes)).leads);
  memcacheds[0].mend();
  await settled();
  expect(await stale()).toEqual([]);
});

test('what an old leader could not clear for a new daemon is swept', async () => {
  const { memcacheds, install, start, stop, stale, write, isEmpty, settled } = await upgrading();
  const old = await start(0, 'old');
  await install('new');
  await until((await start(1, 'new', { servers: [2] })).isReady);
  await stale(RARE);
  await stop(1);
  await until(old.leads);
  memcacheds[2].cut();
  await write(RARE);
  await until(() => isEmpty('backlog'));
  memcacheds[2].mend();
  await until((await start(1, 'new', { servers: [2] })).isReady);
  await settled();
  expect(await stale(RARE)).toEqual([]);
});

test('a role that may not end the old leader says so, and leads after it', async () => {
  const { url, adminUrl, install, start, stop, stale, write, settled } = await upgrading();
  const old = await start(0, 'old');
  await install('new');
  const { role } = await roleIn(adminUrl);
  await queryOnce(adminUrl, `select mcd.grant_invalidator('${role}'); grant select on routes to ${role}`);
  const daemon = await start(1, 'new', { postgresUrl: changeUrl(url, { username: role, password: role }) });
  await until(daemon.isReady);
  await stale(RARE);
  await write(RARE);
  await settled();
  expect(await stale(RARE)).toEqual([]);
  expect(await old.leads()).toBe(true);
  expect(daemon.logs('may not end its session')).toHaveLength(1);
  await stop(0);
  await until(daemon.leads);
});

test('a daemon of the first release that leads again leaves mcd.changes to the next new one', async () => {
  const { memcacheds, url, sql, install, start, stop, write, isEmpty } = await upgrading();
  await install('new');
  const config = writeConfig({
    name: 'program',
    cache: { servers: memcacheds.slice(0, 2).map(({ address }) => address), timeoutMs: PATIENT_MS },
    postgres: { url, lookupTimeoutMs: PATIENT_MS },
    lookups: [{ ...LOOKUP_ROUTES[0], key: 'auto:{did}', watch: 'auto' }],
  });
  const program = closing(await openBridge(config, { install: true, log: recordingLog() }));
  await until((await start(1, 'new')).leads);
  await until(() => isEmpty('sweeps'));
  expect(await program.get('auto:30')).toBe('0');
  const old = await start(0, 'old');
  await stop(1);
  await until(old.leads);
  await write(['30']);
  await until(async () => (await isEmpty('outbox')) && (await program.get('auto:30')) === '1');
  expect(await sql('select from mcd.changes')).toHaveLength(1);
  await start(1, 'new');
  await until(() => isEmpty('changes'));
  expect(await program.get('auto:30')).toBe('1');
});
