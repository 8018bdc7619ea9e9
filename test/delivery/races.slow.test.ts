// Orders of events that chance seldom brings about, and in which only one safeguard keeps a value from going stale.
import { expect, test } from 'vitest';
import { deliver, sortByServer } from '../../adapters/postgres/delivery/deliver.js';
import { tryToLead } from '../../adapters/postgres/delivery/election.js';
import { RetryQueue } from '../../adapters/postgres/delivery/retry-queue.js';
import { LOCKS } from '../../adapters/postgres/formats/locks.js';
import { silentLogger } from '../../src/common/log.js';
import { changeUrl } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import { bridge, closing, roleIn } from '../support/fixtures.js';
import { leading, openSession } from '../support/leading.js';

/** Makes the first `count` leadership checks wait, each until its function in the result is called. */
function holdChecks(context, count) {
  const held = [];
  context.confirmLeader = () =>
    held.length < count ? new Promise((release) => held.push(release)) : Promise.resolve();
  return held;
}

test('an invalidator that reads a token after it has lost the lead stores nothing', async () => {
  const { client, sql, url, config, memcached, invalidator, drained } = await bridge();
  let claims = 0;
  const countClaims = (request) => {
    claims += request.match(/ms k 0 /g)?.length ?? 0;
    return false;
  };
  const toMemcached = closing(await startProxy(memcached.port, { intercept: countClaims }));
  const toPostgres = closing(await startProxy(Number(new URL(url).port)));
  const cache = { ...config.cache, servers: [toMemcached.address] };
  const postgres = { ...config.postgres, url: changeUrl(url, { port: String(toPostgres.port) }) };
  const deposed = await invalidator({ cache, postgres });
  await until(() => deposed.state === 'active');
  toMemcached.holdFrom(/ms k 0 /);
  await sql(`select mcd.memcache_set('k', 'old')`);
  // The first try is given up when its work is parked. Only the leadership check can stop the second.
  await until(() => claims === 2);

  toPostgres.holdFrom(/mcdbridge invalidator/);
  toPostgres.disconnect();
  await until(toPostgres.holding);
  const successor = await invalidator({ cache });
  await sql(`select mcd.memcache_set('k', 'new')`).then(() => drained());
  await successor.stop();

  toMemcached.release();
  toPostgres.release();
  // This goes over the same connection, so a late store would have arrived before it.
  await sql(`select mcd.memcache_set('later', '')`).then(() => drained());
  expect(await client.get('k')).toBe('new');
});

test('a try that was given up stores nothing once its work has been parked', async () => {
  const { client, context, queue, drained } = await leading();
  const held = holdChecks(context, 1);
  await queue(`set('k', 'old')`).then(() => drained());
  await queue(`set('k', 'new')`).then(() => drained());
  held[0]();
  // Each takes two round trips on the same connection, and a late store would take three.
  for (const key of ['a', 'b']) await queue(`set('${key}', '')`).then(() => drained());
  expect(await client.get('k')).toBe('new');
});

test('new work for a server does not overtake its parked work', async () => {
  const { client, context, queue, drained } = await leading();
  const held = holdChecks(context, 2);
  await queue(`set('k', 'old')`);
  await until(() => held.length === 2, 'the parked work to be under way');
  await queue(`set('k', 'new')`);
  held[1]();
  await drained();
  expect(await client.get('k')).toBe('new');
});

test('a retry queue that is empty stays open for rows that are being parked', async () => {
  let reads = 0;
  const outbox = { readParked: async () => ++reads && { entries: [] } };
  const queue = new RetryQueue('server');
  const arrived = queue.announce();
  const running = queue.run(outbox, { log: silentLogger }, new AbortController().signal, () => {});
  await until(() => reads > 2 || !queue.open);
  expect(queue.open).toBe(true);
  arrived();
  await running;
  expect(queue.open).toBe(false);
});

test('a queued value whose key others keep writing is deleted', async () => {
  const { client, context, queue, drained } = await leading();
  context.confirmLeader = () => client.set('k', 'theirs');
  await queue(`set('k', 'ours')`).then(() => drained());
  expect(await client.get('k')).toBeUndefined();
});

test("a queued replace that finds only a reader's lease voids it", async () => {
  const { client, queue, drained } = await leading();
  const loadAcrossTheCommit = () =>
    queue(`replace('k', 'new')`)
      .then(() => drained())
      .then(() => 'old');
  expect([await client.fetch('k', loadAcrossTheCommit), await client.get('k')]).toEqual(['old', undefined]);
});

test('a batch that is repeated after a crash leaves no older value', async () => {
  const { client, sql, outbox, context } = await leading();
  await sql(`select mcd.memcache_replace('k', 'old'), mcd.memcache_add('k', 'new')`);
  const [[server, jobs]] = sortByServer((await outbox.read()).entries, context);
  await deliver(server, jobs, context);
  await deliver(server, jobs, context);
  expect([undefined, 'new']).toContain(await client.get('k'));
});

test('a writer has its transaction id by the time it draws a row id', async () => {
  const { sql } = await bridge();
  // The first draw from a sequence takes a transaction id by itself.
  await sql(`select mcd.memcache_delete('first')`);
  await sql(`create function tell() returns trigger language plpgsql as $$
    begin raise notice 'has an id: %', pg_current_xact_id_if_assigned() is not null; return new; end $$;
    create trigger tell before insert on mcd.outbox for each row execute function tell()`);
  await sql(`select mcd.memcache_delete('second')`);
  expect(sql.notices).toEqual(['has an id: t']);
});

test("rows are delivered after the outbox's sequence has been reset", async () => {
  const { client, sql, invalidator, drained } = await bridge();
  await invalidator();
  await sql(`select mcd.memcache_set('k', 'old')`).then(() => drained());
  await sql(`alter table mcd.outbox alter id restart; select mcd.memcache_set('k', 'new')`);
  await drained(20_000);
  expect(await client.get('k')).toBe('new');
});

test('with cache.failover, work for a server that is down still waits for that server', async () => {
  const { client, sql, memcacheds, invalidator } = await bridge({
    servers: 2,
    cache: { failover: true, failureLimit: 1 },
  });
  const [dead, alive] = memcacheds.toSorted(({ address }) => (address === client.serverFor('k') ? -1 : 1));
  await dead.stop();
  await invalidator();
  // The second comes when the server has been marked down.
  for (const value of ['first', 'second']) {
    await sql(`select mcd.memcache_set('k', '${value}')`);
    await until(async () => (await sql('select from mcd.outbox')).length === 0);
  }
  expect([await sql('select server from mcd.parked'), await alive.peek('k')]).toEqual([
    [{ server: dead.address }, { server: dead.address }],
    undefined,
  ]);
});

test('a standby ends the session of a silent leader that PostgreSQL would leave alone', async () => {
  const { sql, url } = await bridge();
  await sql(`select pg_advisory_lock(${LOCKS.leader})`);
  const standby = await openSession(url);
  expect(await tryToLead(standby)).toBe(false);
  await until(() => tryToLead(standby), 'the takeover', 10_000);
});

test("PostgreSQL ends the session of a silent leader that the standby's role may not end", async () => {
  const { url, adminUrl } = await bridge();
  const { role } = await roleIn(adminUrl);
  const standby = await openSession(changeUrl(url, { username: role, password: role }));
  expect([await tryToLead(await openSession(url)), await tryToLead(standby)]).toEqual([true, false]);
  await until(() => tryToLead(standby), 'the takeover', 10_000);
});
