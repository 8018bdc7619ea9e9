import { expect, test, vi } from 'vitest';
import { requireOwnBackend } from '../../adapters/postgres/connection/pooler.js';
import { withSession } from '../../adapters/postgres/connection/session.js';
import { PostgresRefreshQueue } from '../../adapters/postgres/delivery/refresh-queue.js';
import { agi } from '../rig/agi.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { startPgBouncer } from '../rig/pgbouncer.js';
import { queryOnce } from '../rig/postgres.js';
import { bridge, closing, LOOKUP_ROUTES, stopping } from '../support/fixtures.js';

test.each(['', 'default_pool_size = 1', 'server_round_robin = 1\nmin_pool_size = 4'])(
  'in transaction mode (%j), start-up says why not',
  async (settings) => {
    const { url, written } = await bridge();
    const pooler = stopping(await startPgBouncer(url, `pool_mode = transaction\n${settings}`));
    await Promise.all([1, 2, 3].map(() => queryOnce(pooler.url, 'select pg_sleep(0.05)')));
    const result = await mcdbridge(['run', '-c', writeConfig({ ...written, postgres: { url: pooler.url } })]);
    expect(result).toMatchObject({
      code: 1,
      output: expect.stringMatching(/transaction mode.*postgres.directUrl/),
    });
    const doctor = await mcdbridge([
      'doctor',
      '-c',
      writeConfig({ ...written, postgres: { url: pooler.url } }),
    ]);
    expect(doctor).toMatchObject({
      code: 3,
      stdout: expect.stringMatching(/PROBLEM +pooler .*postgres.directUrl/),
    });
  },
);

test.each([
  'pool_mode = transaction',
  'pool_mode = transaction\nserver_round_robin = 1',
  'pool_mode = statement',
])('with %j, no size or order of the pool passes for a session', async (settings) => {
  const { url } = await bridge();
  const pooler = stopping(await startPgBouncer(url, settings));
  const fillPool = (size) =>
    Promise.all(Array.from({ length: size }, () => queryOnce(pooler.url, 'select pg_sleep(0.1)')));
  for (let size = 1; size <= 4; size++) {
    await fillPool(size);
    for (let turns = 0; turns < size; turns++) {
      const check = withSession(pooler.url, 'test', 5000, (db) => {
        // Another client's queries, after our first, turn the pool.
        const query = db.query.bind(db);
        vi.spyOn(db, 'query').mockImplementationOnce(async (text) => {
          const rows = await query(text);
          for (let turn = 0; turn < turns; turn++) await queryOnce(pooler.url, 'select');
          return rows;
        });
        return requireOwnBackend(db, pooler.url);
      });
      await expect(check, `${size} backends, turned by ${turns}`).rejects.toThrow(/transaction mode/);
    }
  }
});

test.each(['session', 'transaction'])(
  'in %s mode it works, given a session for the invalidator',
  async (mode) => {
    const { url, daemon, drained } = await bridge({ lookups: LOOKUP_ROUTES, listen: { agi: 0 } });
    const pooler = stopping(await startPgBouncer(url, `pool_mode = ${mode}`));
    const port = (
      await daemon({ postgres: { url: pooler.url, directUrl: mode === 'session' ? undefined : url } })
    ).port('agi');
    expect(await agi(port, 'mcdget,V,did:100')).toEqual({ V: 'alice', MCDRESULT: '0' });
    await queryOnce(pooler.url, `update routes set target = 'carol'`);
    await drained();
    expect(await agi(port, 'mcdget,V,did:100')).toEqual({ V: 'carol', MCDRESULT: '0' });
  },
);

test("refreshes leave no settings behind for a pool's other clients", async () => {
  const { url } = await bridge();
  const pooler = stopping(await startPgBouncer(url, 'pool_mode = transaction\ndefault_pool_size = 1'));
  await expect(closing(new PostgresRefreshQueue(pooler.url, [])).takeTurns([])).rejects.toThrow(
    'transaction mode',
  );
  expect(await queryOnce(pooler.url, 'select from routes')).toHaveLength(2);
});
