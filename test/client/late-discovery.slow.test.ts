import { expect, test } from 'vitest';
import { agi } from '../rig/agi.js';
import { exchange } from '../rig/memcached.js';
import { freePort, until } from '../rig/process.js';
import { fakeServer } from '../rig/proxy.js';
import { closing } from '../support/fixtures.js';
import { routing } from '../support/routing.js';

/** It hangs up on everyone until it is given a node. */
async function endpointThatIsDown() {
  let node: number | undefined;
  const endpoint = await fakeServer((socket) =>
    node ? socket.end(`CONFIG cluster 0 0\r\n1\n|127.0.0.1|${node}\n\r\nEND\r\n`) : socket.destroy(),
  );
  return { cache: { discovery: closing(endpoint).address }, comeUp: (port: number) => (node = port) };
}

test('with the endpoint down at the start, PostgreSQL answers, and the servers are taken up later', async () => {
  const { start, sql, memcached, route, on } = await routing();
  const earlier = await start(on(0));
  await earlier.targets();
  await earlier.stop('SIGTERM');
  await sql(`update routes set target = 'second'`);
  const placements = () => sql(`select distinct rules->'servers' as servers from mcd.placements`);

  const { cache, comeUp } = await endpointThatIsDown();
  const daemon = await start({ cache });
  expect(await daemon.targets()).toEqual(['second']);
  expect(
    await exchange({ port: daemon.port('gateway') }, 'get did:1\r\nget k\r\nset k 0 0 1\r\nv\r\n'),
  ).toMatch(/second\r\nEND\r\n(SERVER_ERROR there are no servers\r\n){2}$/);
  expect(await daemon.page('/readyz')).toEqual([503, expect.stringContaining(`endpoint ${cache.discovery}`)]);
  expect((await daemon.page('/metrics'))[1]).toContain('mcdbridge_cache_trusted 0');
  expect(daemon.logs('no memcached is known')).not.toEqual([]);
  expect(await daemon.reload({ cache })).toBe('reloaded');
  expect(await placements()).toEqual([{ servers: [memcached.address] }]);

  comeUp(memcached.port);
  await daemon.trusting();
  await until(async () => (await daemon.targets()).join() === 'second');
  await route('third');
  expect([await daemon.targets(), (await memcached.peek('did:1'))?.value]).toEqual([['third'], 'third']);
  expect(await placements()).toEqual([{ servers: [memcached.address] }]);
});

test('for a daemon with no database, the first list is no change to sweep for', async () => {
  const { start, memcached } = await routing();
  await memcached.raw('set n:k 0 0 1\r\nv\r\n');
  const { cache, comeUp } = await endpointThatIsDown();
  const daemon = await start({
    cache: { ...cache, namespace: 'n:' },
    postgres: undefined,
    watch: [],
    lookups: [],
  });
  comeUp(memcached.port);
  await daemon.trusting();
  expect((await agi(daemon.port('agi'), 'mcdget,V,k')).V).toBe('v');
  await until(() => daemon.logs('the list of servers has changed').length);
  expect(daemon.logs('swept')).toEqual([]);
});

test('the first list is taken up while PostgreSQL is down too', async () => {
  const { start, memcached } = await routing();
  const { cache, comeUp } = await endpointThatIsDown();
  const daemon = await start({ cache, postgres: { url: `postgres://u@127.0.0.1:${await freePort()}/d` } });
  comeUp(memcached.port);
  await until(async () => String((await daemon.page('/readyz'))[1]).includes(`${memcached.address}: up`));
});

test('a fault in the set-up still stops the start', async () => {
  const { start, memcached, url } = await routing();
  await expect(start({ cache: { discovery: memcached.address } })).rejects.toThrow('no discovery endpoint');
  const { cache } = await endpointThatIsDown();
  await expect(start({ cache, postgres: { url: url.replace('secret-', '') } })).rejects.toThrow('password');
});
