// Turns what schema mcd records into one reader's doubts.

import { type PlacementRules, placeAlike, serverNames } from '../../../src/client/placement/placement.js';
import type { Audit, Doubt, Reader } from '../../../src/trust/audit.js';
import type { Leftovers } from '../../../src/trust/sweep.js';
import { ignoring } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { isTableSubject } from '../formats/seal-names.js';
import { doubtsAboutSeals, plansFor, type SealRecord } from './seal-doubts.js';

/** What mcd.audit_servers() gives. */
interface ServerRecords {
  placements: {
    id: number;
    rules: PlacementRules;
    digest: string;
    trusted: string[];
    settings: { patterns: string[] } | null;
  }[];
  servers: {
    placement: number;
    server: string;
    leftovers: Leftovers | null;
    leftovers_since: string;
    stamp: string | null;
    epoch: string | null;
  }[];
  sweeps: {
    placement: number | null;
    server: string | null;
    reason: string;
    patterns: string[] | null;
    held: boolean;
  }[];
}

/** What mcd.audit_database() gives. */
type DatabaseRecords =
  | { standby: true }
  | {
      history: string;
      sweptHistory: string | null;
      seals: SealRecord[];
      /** The partitioned tables that are sealed, and the sum of their partitions' oids. */
      partitions: { parents: number[] | null; sum: string };
    };

export interface PostgresAudit extends Audit {
  /** SQL that is true while the partitions are as they were audited. One may come and go between two audits. */
  samePartitions?: string;
}

export const NEW_HISTORY = 'PostgreSQL has failed over or been restored, and may have lost commits';
const SWEEPING = {
  remedy: 'the active daemon sweeps it by itself; if this lasts, read its log',
  passing: true,
};
const HELD = { remedy: 'run "mcdbridge sweep", which deletes our keys there one by one' };

/** The setting lasts for this statement. Without it, half of the time goes on planning mcd.facts anew for each table. */
const AUDIT = `select mcd.audit_database() as database, mcd.audit_servers() as servers
  from pg_catalog.set_config('plan_cache_mode', 'force_generic_plan', true)`;

const wholly = (doubt: Doubt): Audit => ({ doubts: [doubt], servers: {}, patterns: [] });

/** Takes the part of mcd.current_history() that a failover leaves as it is: the cluster's id, and the database's. */
export function stampOwner(history: string, placementDigest: string): string {
  return [...history.split(' ', 2), placementDigest].join(' ');
}

export async function audit(db: Queryable, reader: Reader): Promise<PostgresAudit> {
  // Both are STABLE, and so see the same moment: never a mended seal without its sweep.
  const records = await queryRow<{ database: DatabaseRecords; servers: ServerRecords }>(db, AUDIT).catch(
    ignoring('undefined'),
  );
  if (!records)
    return wholly({
      subject: 'schema mcd',
      reason: 'it is missing or out of date',
      remedy: 'run "mcdbridge install"',
    });
  if ('standby' in records.database) {
    const reason = 'postgres.url leads to a standby, which may lag behind the invalidations';
    return wholly({ subject: 'PostgreSQL', reason, remedy: 'point postgres.url at the primary' });
  }

  const { history, sweptHistory, seals, partitions } = records.database;
  const { doubts, patterns, swept, ...rest } = auditServers(records.servers, reader.rules, history);
  if (history !== sweptHistory) doubts.push({ subject: 'PostgreSQL', reason: NEW_HISTORY, ...SWEEPING });
  return {
    doubts: [...doubtsAboutSeals(seals, reader), ...doubts],
    ...rest,
    plans: plansFor(seals, reader, swept),
    patterns: [...patterns, ...seals.flatMap((seal) => (isTableSubject(seal.subject) ? seal.patterns : []))],
    samePartitions: partitions.parents
      ? `(select pg_catalog.sum(inhrelid::int8) from pg_catalog.pg_inherits where inhparent = any ('{${partitions.parents}}')) = ${partitions.sum}`
      : undefined,
  };
}

function auditServers(
  { placements, servers, sweeps }: ServerRecords,
  rules: PlacementRules,
  history: string,
): Audit & { swept: string } {
  const placement = placements.find((candidate) => placeAlike(candidate.rules, rules));
  const audit: Audit = {
    doubts: [],
    servers: {},
    patterns: placement?.settings?.patterns ?? [],
    stampOwner: placement && stampOwner(history, placement.digest),
  };
  const doubt = (server: string | null, details: Omit<Doubt, 'subject'>) =>
    audit.doubts.push({
      subject: server ? `memcached ${server}` : 'memcached',
      server: server ?? undefined,
      ...details,
    });

  for (const name of serverNames(rules)) {
    const known = servers.find((row) => row.placement === placement?.id && row.server === name);
    audit.servers[name] = {
      stamp: known?.stamp ?? undefined,
      leftovers: known?.leftovers ? { which: known.leftovers, sweepId: known.leftovers_since } : undefined,
    };
    if (placement && !known && !placement.trusted.includes(name))
      doubt(name, { reason: 'the servers have changed, so it may hold old copies', ...SWEEPING });
  }
  // Before any daemon has run there is no past to be stale from, and the outbox has every change.
  if (!placement && placements.length > 0) {
    doubt(null, {
      reason:
        'no running daemon was given this list of servers and this placement, so nothing clears their keys',
      remedy: 'run a daemon with the same cache section',
    });
  }
  for (const { placement: id, server, reason, patterns, held } of sweeps) {
    if (id === null || id === placement?.id)
      doubt(server, {
        reason,
        ...(held ? HELD : SWEEPING),
        patterns: patterns ?? undefined,
        plainOnly: patterns !== null,
      });
  }
  const epochs = servers.flatMap((row) => (row.placement === placement?.id && row.epoch) || []);
  return { ...audit, swept: epochs.sort().join() };
}
