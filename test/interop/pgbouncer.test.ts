import { expect, test } from 'vitest';
import { agi } from '../rig/agi.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { startPgBouncer } from '../rig/pgbouncer.js';
import { queryOnce } from '../rig/postgres.js';
import { bridge, LOOKUP_ROUTES, stopping } from '../support/fixtures.js';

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
