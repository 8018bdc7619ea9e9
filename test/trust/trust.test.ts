// A reader's decisions, with a stand-in for the database and a clock that the test can put forward.
import { expect, onTestFinished, test, vi } from 'vitest';
import { routerOf } from '../../src/client/router.js';
import { AUDIT_EVERY_MS, AUDIT_LIFE_MS } from '../../src/trust/audit.js';
import { CleanNotes } from '../../src/trust/clean-notes.js';
import { StampCheck } from '../../src/trust/stamp-check.js';
import { STRAY, Stamps } from '../../src/trust/stamps.js';
import { Trust } from '../../src/trust/trust.js';
import { until } from '../rig/process.js';
import { clientOf, LOOKUP_ROUTES, ownMemcached, recordingLog, stopping } from '../support/fixtures.js';

const CLEAN = { doubts: [], servers: {}, patterns: [] };
const IN_DOUBT = { ...CLEAN, doubts: [{ subject: 'table routes', reason: 'changed', remedy: 'install' }] };
const outage = async () => undefined;

async function setUp() {
  const { address } = await ownMemcached();
  const client = clientOf({ servers: address });
  const router = routerOf(client);
  const [server] = router.servers;
  const database = { audit: async () => CLEAN };
  const newReader = (through = client) =>
    stopping(new Trust(routerOf(through), database, { lookups: LOOKUP_ROUTES }, recordingLog()));
  const note = () => new CleanNotes(router, LOOKUP_ROUTES).read(server);
  return { address, client, server, database, newReader, note, stamps: new Stamps(router, 'owner') };
}

function putClockForward(ms: number) {
  const now = performance.now.bind(performance);
  const clock = vi.spyOn(performance, 'now').mockImplementation(() => now() + ms);
  onTestFinished(() => clock.mockRestore());
}

test('on an old answer the cache is still read, but no longer filled', async () => {
  const { database, newReader } = await setUp();
  const trust = newReader();
  await trust.check();
  expect(trust.admitsFilling('did:1')).toBe(true);
  database.audit = outage;
  putClockForward(AUDIT_LIFE_MS);
  expect([await trust.admits('did:1'), trust.admitsFilling('did:1')]).toEqual([true, false]);
});

test('a key that has come into doubt since its lease was taken is not filled', async () => {
  const { database, newReader } = await setUp();
  const trust = newReader();
  expect(await trust.admits('did:1')).toBe(true);
  database.audit = async () => IN_DOUBT;
  await trust.check();
  expect(trust.admitsFilling('did:1')).toBe(false);
});

test('a process that was suspended asks again before it reads', async () => {
  const { database, newReader } = await setUp();
  const trust = newReader();
  await trust.check();
  database.audit = async () => IN_DOUBT;
  putClockForward(2 * (AUDIT_EVERY_MS + AUDIT_LIFE_MS));
  expect([trust.admitsAll, await trust.admits('did:1')]).toEqual([false, false]);
});

test('a database that is up but keeps refusing the audit puts everything in doubt', async () => {
  const { database, newReader } = await setUp();
  const trust = newReader();
  await trust.check();
  database.audit = () => Promise.reject(new Error('permission denied'));
  putClockForward(AUDIT_LIFE_MS);
  await trust.check();
  expect([await trust.admits('did:1'), trust.audit.doubts]).toMatchObject([
    false,
    [{ reason: expect.stringContaining('permission denied') }],
  ]);
});

test('a reader that starts in an outage does not trust a server that was last in doubt', async () => {
  const { database, newReader, note } = await setUp();
  const earlier = newReader();
  await earlier.check();
  await until(note);
  database.audit = async () => IN_DOUBT;
  await earlier.check();
  database.audit = outage;
  expect(await newReader().admits('did:1')).toBe(false);
});

test('a reader that starts in an outage trusts only what was clean under its own placement', async () => {
  const { address, database, newReader, note } = await setUp();
  await newReader().check();
  await until(note);
  database.audit = outage;
  const other = newReader(clientOf({ servers: address, hash: 'md5' }));
  expect([await newReader().admits('did:1'), await other.admits('did:1')]).toEqual([true, false]);
});

test('a reader that starts in an outage deletes the keys that a sweep had to leave', async () => {
  const { address, client, database, newReader, note } = await setUp();
  await client.set('did:1', 'stale');
  database.audit = async () => ({
    ...CLEAN,
    servers: { [address]: { leftovers: { which: 'all', sweepId: 'a' } } },
  });
  await newReader().check();
  await until(note);
  database.audit = outage;
  expect([await newReader().admits('did:1'), await client.get('did:1')]).toEqual([true, undefined]);
});

test('a server that gets no stamps is marked, so that it is swept if it ever does', async () => {
  const { server, stamps } = await setUp();
  const check = new StampCheck();
  for (const expected of ['a:1', 'a:2', 'a:3']) await check.compare(stamps, server, expected);
  expect(String((await stamps.read(server))?.value)).toBe(STRAY);
});

test('a deposed invalidator cannot put an older stamp back', async () => {
  const { server, stamps } = await setUp();
  await stamps.write(server, 'a:1', undefined);
  const readByDeposed = await stamps.read(server);
  await stamps.write(server, 'b:1', await stamps.read(server));
  await stamps.write(server, 'a:2', readByDeposed);
  expect(String((await stamps.read(server)).value)).toBe('b:1');
});

test('a first stamp from before an uninstall does not pass for that of the new install', async () => {
  const { server, stamps } = await setUp();
  const check = new StampCheck();
  await stamps.write(server, 'old:1', undefined);
  await check.compare(stamps, server, undefined);
  expect(check.doubtAbout('one', undefined)).toEqual([]);
  check.forget();
  await check.compare(stamps, server, undefined);
  expect(check.doubtAbout('one', undefined)).toHaveLength(1);
});
