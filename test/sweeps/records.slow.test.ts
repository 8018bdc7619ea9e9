// What the active invalidator records about each server. Readers trust a server on the strength of these records.
import { expect, test } from 'vitest';
import { Sweeper } from '../../adapters/postgres/delivery/sweeper.js';
import { recordRefusedFlush } from '../../adapters/postgres/trust/distrust.js';
import { Registration } from '../../adapters/postgres/trust/registration.js';
import { Stamper } from '../../adapters/postgres/trust/stamper.js';
import { rulesOf } from '../../src/client/placement/placement.js';
import { until } from '../rig/process.js';
import { leading } from '../support/leading.js';

async function sweeping(options?) {
  const rig = await leading(options);
  const sweeper = new Sweeper(rig.db, rig.placements, rig.log, rig.session);
  return {
    ...rig,
    order: ({ patterns = null, keptBy = null, delay = '0' }) =>
      rig.sql(
        `insert into mcd.sweeps (placement, server, reason, patterns, kept_by, not_before)
         select placement, server, 'test', $1, $2, now() + $3::interval from mcd.servers`,
        [patterns, keptBy && JSON.stringify(keptBy), delay],
      ),
    async sweepDue() {
      await sweeper.startDue();
      await until(() => rig.log.lines.some(({ message }) => message.startsWith('swept')));
    },
  };
}

/** Registers a second placement on the same server, as a standby with another hash does. */
async function addPlacement({ config, db }) {
  const cache = { ...config.cache, hash: 'md5' };
  await new Registration({ ...config, cache }).open(db);
  return cache;
}

test('a sweep waits until it is due', async () => {
  const { client, order, sweepDue, sql } = await sweeping();
  await client.setMany(['due:1', 'later:1'].map((key) => [key, 'stale']));
  await order({ patterns: ['due:{id}'] });
  await order({ patterns: ['later:{id}'], delay: '1 h' });
  await sweepDue();
  expect([
    [...(await client.getMany(['due:1', 'later:1'])).keys()],
    await sql('select patterns from mcd.sweeps'),
  ]).toEqual([['later:1'], [{ patterns: ['later:{id}'] }]]);
});

test.each([
  ['some patterns does not end', ['other:{id}'], 'all'],
  ['every pattern ends', null, null],
])('a sweep of %s what an earlier one has left', async (_, patterns, leftovers) => {
  const { order, sweepDue, sql } = await sweeping();
  await sql(`update mcd.servers set leftovers = 'all', leftovers_since = gen_random_uuid()`);
  await order({ patterns });
  await sweepDue();
  expect(await sql('select leftovers from mcd.servers')).toEqual([{ leftovers }]);
});

test('a server that misses invalidations before its first sweep keeps none of our keys', async () => {
  const { client, config, order, sweepDue } = await sweeping();
  await client.set('did:100', 'stale');
  await order({ keptBy: [rulesOf(config.cache)] });
  await order({ keptBy: [] });
  await sweepDue();
  expect(await client.get('did:100')).toBeUndefined();
});

test('work that a predecessor has parked puts its server in doubt under the other placements', async () => {
  const rig = await leading();
  const { sql, placements, drain, memcached, drained } = rig;
  await addPlacement(rig);
  await placements.refresh();
  await sql(`insert into mcd.parked (server, op, key, queued_at) values ($1, 'delete', 'k', now())`, [
    memcached.address,
  ]);
  await drain.resume();
  await drained();
  expect(await sql('select reason from mcd.sweeps')).toEqual([{ reason: 'it has missed invalidations' }]);
});

test('a new placement is in doubt before the active invalidator has heard of it', async () => {
  const rig = await leading();
  const cache = await addPlacement(rig);
  const { doubts } = await rig.lookups.source.audit({ rules: rulesOf(cache), lookups: [] });
  expect(doubts).toMatchObject([{ reason: expect.stringContaining('the servers have changed') }]);
});

test('a database with another history is in doubt before any invalidator has led it', async () => {
  const { sql, lookups, config } = await leading();
  await sql(`update mcd.history set history = 'that of the former primary'`);
  const { doubts } = await lookups.source.audit({ rules: rulesOf(config.cache), lookups: [] });
  expect(doubts).toMatchObject([{ reason: expect.stringContaining('failed over or been restored') }]);
});

test('a flush that is obeyed ends the doubt from a refused one, and what sweeps have left', async () => {
  const { db, placements, memcached, sql } = await leading();
  await recordRefusedFlush(db, memcached.address);
  await sql(`update mcd.servers set leftovers = 'all', leftovers_since = gen_random_uuid()`);
  await placements.flushed(memcached.address, undefined);
  expect([await sql('select from mcd.sweeps'), await sql('select leftovers from mcd.servers')]).toEqual([
    [],
    [{ leftovers: null }],
  ]);
});

test("a stamp's commit waits for the disk, though the invalidator's others do not", async () => {
  const { db, placements, log } = await leading();
  const stamper = await Stamper.start(db, placements, log);
  await db.query('set synchronous_commit = off; begin');
  await until(() =>
    stamper
      .stampAll()
      .then(async () => (await db.query('select from mcd.servers where stamp is not null')).length),
  );
  expect(await db.query('show synchronous_commit')).toEqual([{ synchronous_commit: 'local' }]);
});
