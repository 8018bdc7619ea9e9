import { setTimeout as sleep } from 'node:timers/promises';
import { expect, inject, onTestFinished } from 'vitest';
import { LEADER } from '../../adapters/postgres/formats/locks.js';
import { agi } from '../rig/agi.js';
import { CLI, mcdbridge, startDaemon, writeConfig } from '../rig/daemon.js';
import { oldRelease, type Release } from '../rig/old-release.js';
import { createDatabase, queryOnce } from '../rig/postgres.js';
import { freePort, until } from '../rig/process.js';
import { startProxy } from '../rig/proxy.js';
import {
  closing,
  LOOKUP_ROUTES,
  ownMemcached,
  PATIENT_MS,
  sqlSession,
  stopping,
  WATCH_ROUTES,
} from './fixtures.js';

const numbers = (from: number) => Array.from({ length: 30 }, (_, at) => `${from + at}`);
/** Numbers that are written all the time, only when a test says so, and never. */
export const [BUSY, RARE, QUIET] = [numbers(0), numbers(30), numbers(60)];

/** One that can be cut off, and keeps its keys meanwhile. A frozen one would obey what it was sent, once thawed. */
export async function cuttableMemcached() {
  const memcached = await ownMemcached();
  let isCut = false;
  const intercept = () => {
    if (isCut) proxy.disconnect();
    return isCut && 'lost';
  };
  const proxy = closing(await startProxy(memcached.port, { intercept }));
  return { ...memcached, address: proxy.address, cut: () => (isCut = true), mend: () => (isCut = false) };
}

/** A database as the old release installs it, three memcacheds of which it uses two, and daemons of either release. */
export async function upgrading(from: Release = '0e5c844') {
  const memcacheds = await Promise.all([0, 1, 2].map(() => cuttableMemcached()));
  const { url, adminUrl } = await createDatabase(inject('postgresUrl'));
  await queryOnce(adminUrl, 'create extension dblink');
  const sql = await sqlSession(url);
  await sql(`create table routes (did text primary key, target int);
             insert into routes select n, 0 from generate_series(0, 89) n`);
  const linkPorts = [await freePort(), await freePort(), await freePort()];
  const configFor = (seat: number, { servers = [0, 1], postgresUrl = url } = {}) =>
    writeConfig({
      cache: { servers: servers.map((at) => memcacheds[at].address), timeoutMs: PATIENT_MS },
      postgres: {
        url: postgresUrl,
        lookupTimeoutMs: PATIENT_MS,
        linkPassword: 'a secret for the link',
        linkAddress: linkPorts.map((port) => `127.0.0.1:${port}`),
      },
      watch: WATCH_ROUTES,
      lookups: LOOKUP_ROUTES,
      limits: { actionTimeoutMs: PATIENT_MS },
      listen: { agi: 0, http: 0, sql: linkPorts[seat] },
    });
  const cliOf = (release: 'old' | 'new') => ({ cli: release === 'old' ? oldRelease(from) : CLI });
  const install = async (release: 'old' | 'new') =>
    expect(await mcdbridge(['install', '-c', configFor(0)], cliOf(release))).toMatchObject({ code: 0 });
  await install('old');

  /** The daemons that get calls, by their place in the fleet. */
  const seats = new Map<number, Awaited<ReturnType<typeof start>>>();
  const calls = new Set<Promise<unknown>>();

  /** Replaces the daemon in that seat, if there is one. */
  async function start(seat: number, release: 'old' | 'new', changes = {}) {
    await stop(seat);
    const process = stopping(await startDaemon(configFor(seat, changes), cliOf(release)));
    const daemon = Object.assign(process, {
      get: (did: string) => agi(process.port('agi'), `mcdget,V,did:${did}`),
      page: (path: string) => fetch(`http://127.0.0.1:${process.port('http')}${path}`),
      isReady: async () => (await daemon.page('/readyz')).ok,
      leads: async () =>
        (await sql(`select from ${LEADER} and application_name like '%:${process.child.pid}'`)).length > 0,
    });
    seats.set(seat, daemon);
    return daemon;
  }

  /** A switch is not sent to a daemon that is down, but calls that have begun must finish. */
  async function stop(seat: number) {
    const daemon = seats.get(seat);
    seats.delete(seat);
    await Promise.all(calls);
    await daemon?.stop('SIGTERM');
  }

  /** Calls to every seated daemon, and writes, until the function that it gives is called. That gives the failures. */
  async function traffic() {
    const writer = await sqlSession(url);
    const failures: unknown[] = [];
    let running = true;
    const repeat = async (work: (turn: number) => Promise<unknown>) => {
      for (let turn = 0; running; turn++)
        await Promise.all([work(turn).catch((error) => failures.push(error)), sleep(10)]);
    };
    const loops = Promise.all([
      repeat((turn) =>
        writer('update routes set target = target + 1 where did = $1', [BUSY[turn % BUSY.length]]),
      ),
      repeat(async (turn) => {
        const replies = Promise.all(
          [...seats.values()].map(({ get }) => get(BUSY[(7 * turn) % BUSY.length])),
        );
        calls.add(replies);
        const done = await replies.finally(() => calls.delete(replies));
        failures.push(...done.filter(({ MCDRESULT }) => MCDRESULT !== '0'));
      }),
    ]);
    const end = () => {
      running = false;
      return loops.then(() => failures);
    };
    onTestFinished(async () => void (await end()));
    return end;
  }

  /** Which of the numbers some daemon answers with another value than its row has. Asking also caches them. */
  async function stale(dids = [...BUSY, ...RARE, ...QUIET]) {
    const wrong: string[] = [];
    for (const { did, target } of await sql('select * from routes where did = any ($1)', [dids])) {
      for (const [seat, { get }] of seats)
        if ((await get(did)).V !== `${target}`) wrong.push(`${did} at seat ${seat}`);
    }
    return wrong;
  }

  const isEmpty = async (table: string) => (await sql(`select from mcd.${table} limit 1`)).length === 0;
  return {
    memcacheds,
    url,
    adminUrl,
    sql,
    install,
    start,
    stop,
    traffic,
    stale,
    isEmpty,
    write: (dids: string[]) => sql('update routes set target = target + 1 where did = any ($1)', [dids]),
    settled: () => until(async () => (await isEmpty('backlog')) && isEmpty('sweeps'), 'delivery and sweeps'),
  };
}
