// Whatever makes a server suspect, a lookup with watch: auto drops its old copies at once, and waits for no crawl.
import { expect, test } from 'vitest';
import { distrust, recordRefusedFlush } from '../../adapters/postgres/trust/distrust.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { automatic } from '../support/auto.js';
import { closing, LOOKUP_ROUTES, ownMemcached, ROUTES } from '../support/fixtures.js';
import { openSession } from '../support/leading.js';

/** The server's crawler is always busy, so no sweep ever ends. */
async function neverSwept() {
  const memcached = await ownMemcached();
  const intercept = (request: string) =>
    request.includes('lru_crawler') && 'BUSY currently processing crawler request\r\n';
  const server = `127.0.0.1:${closing(await startProxy(memcached.port, { intercept })).port}`;
  const rig = await automatic(ROUTES, LOOKUP_ROUTES, { servers: 0, cache: { servers: server } });
  await until(() => rig.sql.value('select bool_and(stamp is not null) from mcd.servers'));
  return {
    ...rig,
    server,
    db: await openSession(rig.url),
    /** Leaves the cache with an old copy, as a lost invalidation would. */
    async changeUnseen(target: string) {
      await until(async () => (await rig.missed(['did:100'])).length === 0, 'a hit');
      await rig.sql(`begin; update routes set target = '${target}'; delete from mcd.changes; commit`);
      expect(await rig.read('did:100')).not.toBe(target);
    },
    /** A check that is under way may have begun too early. */
    hear: () => rig.reader.trust.check().then(() => rig.reader.trust.check()),
  };
}

const CAUSES = {
  'a sweep by hand': ({ sql }) => sql('select mcd.sweep()'),
  'missed invalidations': ({ db, server }) => distrust(db, { scope: 'server', server }, 'missed'),
  'a refused flush': ({ db, server }) => recordRefusedFlush(db, server),
  'a strange stamp': async ({ sql }) => {
    const before = await sql.value('select epoch from mcd.servers');
    const estrange = `update mcd.servers set stamp = 'other:5' where epoch is not distinct from $1 returning 1`;
    await until(async () => (await sql(estrange, [before])).length === 0, 'a new epoch');
  },
  'a failover': async (rig) => {
    await rig.running.stop();
    await rig.sql(`update mcd.history set history = 'another'`);
    rig.running = await rig.invalidator();
  },
};

test.each(Object.keys(CAUSES))('after %s, it caches again during the sweep', async (cause) => {
  const rig = await neverSwept();
  // The second time, the first sweep is still waiting, and so cannot be what drops the copy.
  for (const target of ['carol', 'dave']) {
    await rig.changeUnseen(target);
    await CAUSES[cause](rig);
    await rig.hear();
    await until(async () => (await rig.missed(['did:100'])).length === 0, 'a hit');
    expect(await rig.read('did:100')).toBe(target);
    expect(await rig.sql('select from mcd.sweeps')).not.toEqual([]);
  }
});

test.each([
  ['the daemon has not yet given to each server', 'select mcd.sweep()'],
  [
    'an earlier release has ordered',
    `insert into mcd.sweeps (placement, server, reason) select placement, server, 'old' from mcd.servers`,
  ],
])('a sweep that %s has no new epoch, so the cache is passed over', async (_, order) => {
  const { changeUnseen, running, sql, hear, read, missed } = await neverSwept();
  await changeUnseen('carol');
  await running.stop();
  await sql(order);
  await hear();
  expect([await read('did:100'), await missed(['did:100'])]).toEqual(['carol', ['did:100']]);
});

test('a sweep of some patterns leaves the values with watch: auto', async () => {
  const { db, read, hear, missed } = await neverSwept();
  await read('did:100');
  await distrust(db, { scope: 'patterns', patterns: ['did:{did}'] }, 'truncated');
  await until(async () => (await db.query('select from mcd.sweeps where server is not null')).length);
  await hear();
  expect(await missed(['did:100'])).toEqual([]);
});
