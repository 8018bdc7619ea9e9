// Changes that nobody delivers.
import { expect, test } from 'vitest';
import { Lookups } from '../../src/index.js';
import { until } from '../rig/process.js';
import { automatic } from '../support/auto.js';
import { LOOKUP_ROUTES, ROUTES, recordingLog } from '../support/fixtures.js';

test('with no invalidator a reader warns, and says when changes are delivered again', async () => {
  const { client, lookups, config, running, sql, invalidator } = await automatic(ROUTES, LOOKUP_ROUTES);
  const log = recordingLog();
  const reader = new Lookups(client, lookups.source, config.lookups, { log });
  const read = async () => String(await reader.get(reader.match('did:100')));
  const logged = (text: string) => log.lines.filter(({ message }) => String(message).includes(text)).length;
  await read();
  await running.stop();
  await sql(`update routes set target = 'carol'; update mcd.changes set queued_at = now() - interval '5 s'`);
  await until(() => logged('undelivered'));
  expect(await read()).toBe('alice');
  await invalidator();
  await until(() => logged('delivered again'));
  expect([await read(), logged('undelivered')]).toEqual(['carol', 1]);
});

test('maxLagMs passes the cache over until the changes are delivered', async () => {
  const { read, missed, running, sql, invalidator } = await automatic(ROUTES, LOOKUP_ROUTES, {
    postgres: { maxLagMs: 200 },
  });
  await read('did:100');
  await running.stop();
  await sql(`update routes set target = 'carol'`);
  await until(async () => (await read('did:100')) === 'carol');
  await invalidator();
  await until(async () => (await missed(['did:100'])).length === 0);
  expect(await read('did:100')).toBe('carol');
});

test('a server with parked work is passed over at once, and no other', async () => {
  const { reader, read, running, sql, memcacheds, invalidator } = await automatic(ROUTES, LOOKUP_ROUTES, {
    servers: 2,
  });
  await read('did:100');
  await running.stop();
  await sql(`update routes set target = 'carol'`);
  const park = (server) =>
    sql(`insert into mcd.parked (server, op, key, queued_at) values ($1, 'delete', 'a', now())`, [server]);
  const servers = memcacheds.map(({ address }) => address);
  await Promise.all([park(servers[0]), park('not-ours:11211')]);
  await until(() => reader.trust.audit.doubts.length);
  expect(reader.trust.audit.doubts.map(({ server }) => server)).toEqual([servers[0]]);
  await park(servers[1]);
  await until(async () => (await read('did:100')) === 'carol');
  await invalidator();
  await until(() => reader.trust.audit.doubts.length === 0);
});
