// No memcached here has a UDP port, so whatever went as a datagram would be lost.
import { expect, test } from 'vitest';
import { openBridge } from '../../bridge/index.js';
import { acquireSlot } from '../../src/dialplan/slots.js';
import { agi } from '../rig/agi.js';
import { exchange } from '../rig/memcached.js';
import { Process } from '../rig/process.js';
import { bridge, clientOf, closing, ownMemcached, stopping } from '../support/fixtures.js';
import { linked } from '../support/linked.js';
import { routing } from '../support/routing.js';

test.each([{ udp: true }, { import: '--USE-UDP' }])(
  'with %j the daemon and the CLI use TCP',
  async (cache) => {
    const { start, route, memcached } = await routing({ servers: 1, cache });
    const daemon = await start();
    await daemon.trusting();
    expect(daemon.output).toContain('they always use TCP');
    expect(await daemon.targets()).toEqual(['first']);
    expect(await memcached.peek('did:1')).toMatchObject({ value: 'first' });
    await route('second');
    expect(await daemon.targets()).toEqual(['second']);

    await agi(daemon.port('agi'), 'mcdset,k,1');
    expect((await agi(daemon.port('agi'), 'mcdget,V,k')).V).toBe('1');
    expect(await exchange({ port: daemon.port('gateway') }, 'incr k 2\r\n')).toBe('3\r\n');
    expect((await daemon.cli('get', 'k')).stdout.trim()).toBe('3');
    expect((await daemon.cli('delete', 'k')).code).toBe(0);
    expect(await memcached.peek('k')).toBeUndefined();
  },
);

test('the SQL link uses TCP', async () => {
  const { sql } = await linked({ cache: { udp: true } });
  await sql(`select memcache_set('k', 'v')`);
  expect(await sql.value(`select memcache_get('k')`)).toBe('v');
});

test("openBridge uses TCP, and so do lookups and slots on a program's UDP client", async () => {
  const lookup = { key: 'did:{did}', query: 'select target from routes where did = $1' };
  const { client, lookups, written, memcached, invalidator, sql, drained, log } = await bridge({
    cache: { udp: true },
    lookups: [lookup],
  });
  await invalidator();
  expect(String(await lookups.get(lookups.match('did:100')))).toBe('alice');
  await sql(`update routes set target = 'carol'`);
  await drained();
  expect(String(await lookups.get(lookups.match('did:100')))).toBe('carol');
  expect(await acquireSlot(client, Buffer.from('trunk'), 'one', 1, 60)).toMatchObject({ outcome: 'taken' });
  expect(await acquireSlot(client, Buffer.from('trunk'), 'two', 1, 60)).toMatchObject({ outcome: 'full' });

  await closing(await openBridge(written, { log })).client.set('k', 'v');
  expect(await memcached.peek('k')).toMatchObject({ value: 'v' });
});

test('node:dgram loads with the first datagram, and an unheard ICMP error does not end the program', async () => {
  const { address } = await ownMemcached();
  const code = `
    const { createClient } = require('mcdbridge/client');
    const loaded = () => process.moduleLoadList.includes('NativeModule dgram');
    const client = createClient({ servers: '${address}', udp: true, timeoutMs: 20000 });
    const before = loaded();
    (async () => {
      while (client.metrics()[0].errors < 3) await client.set('k', 'v').then(() => new Promise(setImmediate));
      await client.close();
      process.stdout.write(before + ' ' + loaded());
    })();`;
  const program = stopping(new Process(process.execPath, ['-e', code]));
  expect([await program.exited, program.output]).toEqual([0, 'false true']);
});

test('at most 64 MB wait to be sent', async () => {
  const udp = clientOf({ servers: (await ownMemcached()).address, udp: true, protocol: 'binary' });
  const fitting = Math.floor(2 ** 26 / 1400);
  const value = Buffer.alloc(1359);
  const results = await Promise.allSettled(Array.from({ length: fitting + 1 }, () => udp.set('k', value)));
  expect(results.filter(({ status }) => status === 'rejected')).toMatchObject([{ reason: { code: 17 } }]);
});
