// The rolling upgrade from 0b43e4d, whose triggers have the lookups compiled in, with its daemons and programs running.
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { expect, inject, onTestFinished, test } from 'vitest';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { agi } from '../rig/agi.js';
import { CLI, mcdbridge, startDaemon, writeConfig } from '../rig/daemon.js';
import { oldRelease, releaseFolder } from '../rig/old-release.js';
import { createDatabase } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { PATIENT_MS, sqlSession, stopping } from '../support/fixtures.js';
import { fakeKamailio } from '../support/switch-nodes.js';
import { cuttableMemcached } from '../support/upgrading.js';

const ENTRY = 'dist/entries/bridge.cjs';
const SCHEMA = `
  create table routes (did text primary key, peer text, n int); insert into routes values ('1', 'a', 0);
  create table peers (name text primary key, n int); insert into peers values ('a', 0);
  create table rates (prefix text primary key, n int); insert into rates values ('1', 0)`;
const DIRECT = 'select n from routes where did = $1';
const JOINED = 'select p.n from routes join peers p on name = peer where did = $1';
const LOOKUPS = [
  { key: 'strict:{did}', query: JOINED, watch: 'auto', consistency: 'strict' },
  { key: 'hand:{did}', query: DIRECT },
  { key: 'direct:{did}', query: DIRECT, watch: 'auto' },
  { key: 'joined:{did}', query: JOINED, watch: 'auto' },
  { key: 'rate:{did}', query: 'select n from rates where prefix = $1', longestPrefix: 'rates.prefix' },
];
const KEYS = ['strict:1', 'hand:1', 'direct:1', 'joined:1', 'rate:123'];
const DELIVERED = `select not exists (select from mcd.outbox) and not exists (select from mcd.parked)`;
const OLD_TRIGGERS = `select proname from pg_proc where pronamespace = 'mcd'::regnamespace and prosrc like '%mcd.queued\\_%'`;

type Release = 'old' | 'new';

/** `named` goes into the new release's config. */
async function fleet(named = {}) {
  const [memcached, node] = [await cuttableMemcached(), await fakeKamailio()];
  const { url } = await createDatabase(inject('postgresUrl'));
  const [sql, writer] = [await sqlSession(url), await sqlSession(url)];
  await sql(SCHEMA);
  const configOf = (release: Release) =>
    writeConfig({
      ...(release === 'new' && named),
      cache: { servers: [memcached.address], timeoutMs: PATIENT_MS, defaultTtl: 600 },
      postgres: { url, lookupTimeoutMs: PATIENT_MS },
      watch: [{ table: 'routes', keys: ['hand:{did}'] }],
      lookups: LOOKUPS,
      refresh: [{ table: 'rates', kamailio: node.url, command: ['mtree.reload', 'rates'] }],
      limits: { actionTimeoutMs: PATIENT_MS },
      listen: { agi: 0 },
    });
  const cliOf = (release: Release) => ({ cli: release === 'old' ? oldRelease('0b43e4d') : CLI });
  const readers = new Map<string, { get(key: string): Promise<unknown>; stop(): Promise<unknown> }>();
  const stop = async (name: string) => {
    await readers.get(name)?.stop();
    readers.delete(name);
  };
  onTestFinished(async () => void (await Promise.all([...readers.keys()].map(stop))));

  let n = 0;
  const write = () =>
    writer(`update routes set n = ${++n}; update peers set n = ${n}; update rates set n = ${n}`);
  const stale = async (keys = KEYS) => {
    const wrong: string[] = [];
    for (const [name, { get }] of readers)
      for (const key of keys) if (String(await get(key)) !== `${n}`) wrong.push(`${key} in the ${name}`);
    return wrong;
  };
  const delivered = async () =>
    (await sql.value(DELIVERED)) &&
    (!(await sql.value(`select to_regclass('mcd.changes')`)) ||
      sql.value(`select not exists (select from mcd.changes) or (mcd.audit(null) -> 'oldLeader')::bool`));

  /** Fills the cache, writes, and allows no old answer: at once if strict, and otherwise after delivery. */
  async function round() {
    await stale();
    await write();
    expect(await stale(['strict:1'])).toEqual([]);
    await until(delivered, 'delivery');
    expect(await stale()).toEqual([]);
  }

  /** Rounds for as long as it takes, and one more. */
  async function during(work: Promise<unknown>) {
    let isDone = false;
    const done = work.finally(() => (isDone = true));
    const rounds = async () => {
      while (!isDone) await round();
      await round();
    };
    await Promise.all([done, rounds()]);
  }

  async function daemon(release: Release) {
    const running = stopping(await startDaemon(configOf(release), cliOf(release)));
    const get = async (key: string) => (await agi(running.port('agi'), `mcdget,V,${key}`)).V;
    readers.set(`${release} daemon`, { get, stop: () => running.stop('SIGTERM') });
  }

  async function program(release: Release) {
    const home = release === 'old' ? releaseFolder('0b43e4d') : PACKAGE_ROOT;
    const { openBridge } = createRequire(import.meta.url)(join(home, ENTRY));
    const opened = await openBridge(configOf(release), { install: true });
    readers.set(`${release} program`, { get: (key) => opened.get(key), stop: () => opened.close() });
  }

  const install = async (release: Release) =>
    expect(await mcdbridge(['install', '-c', configOf(release)], cliOf(release))).toMatchObject({ code: 0 });

  /** With the tables out of reach, only hits can answer. */
  const cached = () =>
    until(async () => {
      await stale();
      await writer('begin; lock table routes, peers, rates');
      const reading = stale();
      const waiters = `select from pg_locks where not granted and relation in ('routes'::regclass, 'rates'::regclass)`;
      let isRead = false;
      void reading.finally(() => (isRead = true));
      await until(async () => isRead || (await sql(waiters)).length > 0);
      const wasHit = isRead;
      await writer('commit');
      return (await reading).length === 0 && wasHit;
    }, 'hits');

  await install('old');
  await daemon('old');
  await program('old');
  await cached();
  return {
    sql,
    memcached,
    node,
    write,
    stale,
    delivered,
    round,
    during,
    daemon,
    program,
    install,
    stop,
    cached,
  };
}

test.each([
  ['with no name', {}],
  ['under a name', { name: 'billing' }],
])(
  'a new release %s takes over from daemons and programs that go on installing',
  { timeout: 240_000 },
  async (_, named) => {
    const {
      sql,
      memcached,
      node,
      write,
      stale,
      delivered,
      round,
      during,
      daemon,
      program,
      install,
      stop,
      cached,
    } = await fleet(named);
    expect(await sql(OLD_TRIGGERS)).not.toEqual([]);

    // Some work is parked, and some is still queued.
    memcached.cut();
    await write();
    await until(async () => (await sql('select from mcd.parked')).length > 0);
    await stop('old daemon');
    await write();
    await install('new');
    memcached.mend();
    await daemon('old');
    await until(async () => (await delivered()) && (await stale()).length === 0);

    await during(program('new'));
    await during(install('old'));
    await during(daemon('new'));
    await during(install('new'));
    await stop('old program');
    await during(program('old'));
    await stop('old daemon');
    await during(daemon('old'));
    // The new daemon's repair, with no install.
    await during(until(async () => (await sql(OLD_TRIGGERS)).length === 0, 'the old triggers to go', 30_000));

    await stop('old program');
    await stop('old daemon');
    await cached();
    await until(async () => (await sql('select from mcd.refreshes')).length === 0);
    node.calls.length = 0;
    await round();
    await node.called(1);
  },
);

test('a new program is never stale beside old daemons alone', { timeout: 120_000 }, async () => {
  const { sql, during, daemon, program, install, stop, cached } = await fleet();
  await during(program('new'));
  await during(install('old'));
  await during(install('new'));
  await stop('old program');
  await daemon('new');
  await stop('old daemon');
  await cached();
  expect(await sql(OLD_TRIGGERS)).toEqual([]);
});
