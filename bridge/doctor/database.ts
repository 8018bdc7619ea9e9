// The checks of PostgreSQL, ending with a real invalidation.
import { setTimeout as sleep } from 'node:timers/promises';
import {
  queryRow,
  requireOwnBackend,
  type Session,
  sessionUrl,
  withSession,
} from '../../adapters/postgres/connection/index.js';
import { readRefreshStatus, readStatus } from '../../adapters/postgres/delivery/index.js';
import { install, type PostgresLookupSource } from '../../adapters/postgres/index.js';
import { pendingMigrations } from '../../adapters/postgres/install/index.js';
import type { Client } from '../../src/client/client.js';
import { messageOf } from '../../src/common/errors.js';
import type { Config, PostgresConfig } from '../../src/config/schema.js';
import { targetsOf } from '../../src/refresh/targets.js';
import { postgresRemedy } from '../failures.js';
import { QUERY_TIMEOUT_MS, STUCK_SECONDS } from '../health.js';
import type { Findings } from './findings.js';
import { checkLookups } from './lookups.js';
import { probeKeys } from './network.js';
import { checkWaitingRefreshes } from './refresh.js';

const INSTALL = 'run "mcdbridge install"';
const ROUND_TRIP_MS = 5000;

interface Parts {
  config: Config;
  postgres: PostgresConfig;
  client: Client;
  source: PostgresLookupSource;
  /** The servers that answer. */
  reachable: string[];
}

export async function checkDatabase(findings: Findings, parts: Parts): Promise<void> {
  const url = sessionUrl(parts.postgres);
  const reached = await reach(findings, 'PostgreSQL', parts.postgres.directUrl ? 'directUrl' : 'url', () =>
    withSession(url, 'doctor', QUERY_TIMEOUT_MS + parts.postgres.linkTimeoutMs, async (db) => {
      const ownSession = await findings.attempt('pooler', undefined, () => requireOwnBackend(db, url));
      if (ownSession) findings.ok('PostgreSQL', 'gives a session of its own');
      await findings.attempt('schema', 'correct "watch", or the lookup that is named', async () => {
        const steps = await install(parts.config, { dryRun: true });
        for (const { reason, optional } of steps)
          findings[optional ? 'warning' : 'problem']('schema', reason, INSTALL);
        if (steps.length === 0) findings.ok('schema', 'mcd and its triggers match the config');
      });
      if (await lookupsCanConnect(findings, parts.postgres))
        await checkLookups(findings, db, parts.config, parts.source);
      if (!ownSession || (await pendingMigrations(db)).length > 0) return;
      if (parts.postgres.linkPassword) await checkLink(findings, db, parts);
      await checkBacklog(findings, db);
      checkWaitingRefreshes(findings, await readRefreshStatus(db, targetsOf(parts.config)));
      await findings.attempt('round trip', undefined, () => roundTrip(findings, db, parts));
    }),
  );
  if (!reached)
    findings.warning('PostgreSQL', 'the checks that need it were left out; run doctor again when it is back');
}

/** Runs checks over the URL in `postgres[key]`. False, with a problem recorded, if they could not be finished. */
async function reach(
  findings: Findings,
  part: string,
  key: string,
  checks: () => Promise<unknown>,
): Promise<boolean> {
  try {
    await checks();
    return true;
  } catch (error) {
    const setting = `postgres.${key}`;
    const remedy = postgresRemedy(error, setting) ?? `check ${setting}, and that the server admits this host`;
    findings.problem(part, messageOf(error), remedy);
    return false;
  }
}

async function lookupsCanConnect(findings: Findings, { url, directUrl }: PostgresConfig): Promise<boolean> {
  if (directUrl === undefined) return true;
  return reach(findings, 'lookups', 'url', () =>
    withSession(url, 'doctor', QUERY_TIMEOUT_MS, (db) => db.query('select')),
  );
}

async function checkLink(findings: Findings, db: Session, { client, reachable }: Parts): Promise<void> {
  const remedy =
    'check that the database can reach listen.sql (postgres.linkAddress), and that "allow" lists it';
  await findings.attempt('SQL link', remedy, async () => {
    const server = reachable[0] ?? client.servers()[0];
    const { known } = await queryRow<{ known: boolean | null }>(
      db,
      'select mcd.memcache_server_add($1) as known',
      [server],
    );
    if (known === null) throw new Error(db.lastWarning ?? 'no answer');
    findings.ok('SQL link', 'the database reaches the daemon');
  });
}

async function checkBacklog(findings: Findings, db: Session): Promise<void> {
  const { active, backlog, lagSeconds, parked } = await readStatus(db);
  if (active === null) findings.problem('invalidator', 'no daemon is active', 'start "mcdbridge run"');
  else findings.ok('invalidator', `${active} is active`);
  const waitingFor = Object.keys(parked).join(', ');
  const remedy = waitingFor
    ? `bring back ${waitingFor}, or take it out of cache.servers`
    : 'start the daemon, or read its log';
  if (lagSeconds < STUCK_SECONDS) findings.ok('backlog', `${backlog} rows`);
  else
    findings.problem('backlog', `stuck: ${backlog} rows, the oldest for ${Math.round(lagSeconds)} s`, remedy);
}

/** Stores a key on each server, queues its deletion, and waits for that. */
async function roundTrip(findings: Findings, db: Session, { client, reachable }: Parts): Promise<void> {
  const keys = [...probeKeys(client)].filter(([server]) => reachable.includes(server)).map(([, key]) => key);
  if (keys.length === 0) throw new Error('it was not tried, since no memcached can be used');
  await client.setMany(
    keys.map((key) => [key, 'probe']),
    { ttl: 60 },
  );
  await db.query(`select mcd.enqueue('delete', mcd.utf8(key), null, null) from unnest($1::text[]) key`, [
    keys,
  ]);
  const committed = performance.now();
  for (let left = keys; ; await sleep(1)) {
    left = [...(await client.getMany(left)).keys()];
    const elapsed = performance.now() - committed;
    if (left.length === 0)
      return findings.ok(
        'round trip',
        `a queued delete reached ${keys.length} of ${client.servers().length} servers in ${elapsed.toFixed(1)} ms`,
      );
    if (elapsed < ROUND_TRIP_MS) continue;
    const servers = left.map((key) => client.serverFor(key)).join(', ');
    const remedy = 'check that a daemon is active, reaches that server, and has the same cache section';
    return findings.problem(
      'round trip',
      `a queued delete did not reach ${servers} within ${ROUND_TRIP_MS} ms`,
      remedy,
    );
  }
}
