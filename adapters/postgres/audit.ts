// Turns what schema mcd records into one reader's doubts.
import { type PlacementRules, placeAlike, serverNames } from '../../src/placement/placement.js';
import type { Audit, Doubt, Reader } from '../../src/trust/audit.js';
import type { Leftovers } from '../../src/trust/sweep.js';
import { type Queryable, queryRow, sqlState } from './connect.js';

/** What mcd.audit_servers() gives. */
interface ServerRecords {
  placements: {
    id: number;
    rules: PlacementRules;
    trusted: string[];
    settings: { patterns: string[] } | null;
  }[];
  servers: { placement: number; server: string; leftovers: Leftovers | null; leftovers_since: string }[];
  sweeps: {
    placement: number | null;
    server: string | null;
    reason: string;
    patterns: string[] | null;
    held: boolean;
  }[];
}

const SWEEPING = {
  remedy: 'the active daemon sweeps it by itself; if this lasts, read its log',
  passing: true,
};
const HELD = { remedy: 'run "mcdbridge sweep", which deletes our keys there one by one' };

export async function audit(db: Queryable, reader: Reader): Promise<Audit> {
  try {
    const { servers } = await queryRow<{ servers: ServerRecords }>(
      db,
      'select mcd.audit_servers() as servers',
    );
    return auditServers(servers, reader.rules);
  } catch (error) {
    // No such schema, or no such function.
    if (!['3F000', '42883'].includes(sqlState(error))) throw error;
    const doubt = {
      subject: 'schema mcd',
      reason: 'it is missing or out of date',
      remedy: 'run "mcdbridge install"',
    };
    return { doubts: [doubt], servers: {}, patterns: [] };
  }
}

function auditServers({ placements, servers, sweeps }: ServerRecords, rules: PlacementRules): Audit {
  const placement = placements.find((candidate) => placeAlike(candidate.rules, rules));
  const audit: Audit = { doubts: [], servers: {}, patterns: placement?.settings?.patterns ?? [] };
  const doubt = (server: string | null, details: Omit<Doubt, 'subject'>) =>
    audit.doubts.push({
      subject: server ? `memcached ${server}` : 'memcached',
      server: server ?? undefined,
      ...details,
    });

  for (const name of serverNames(rules)) {
    const known = servers.find((row) => row.placement === placement?.id && row.server === name);
    audit.servers[name] = {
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
      doubt(server, { reason, ...(held ? HELD : SWEEPING), patterns: patterns ?? undefined });
  }
  return audit;
}
