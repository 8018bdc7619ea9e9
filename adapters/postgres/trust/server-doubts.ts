// What a reader must pass over because of its servers, or of the database's history.
import { type PlacementRules, placeAlike, serverNames } from '../../../src/client/placement/placement.js';
import type { Audit, Doubt } from '../../../src/trust/audit.js';
import { type AuditRecords, stampOwner } from '../formats/audit-records.js';

export const NEW_HISTORY = 'PostgreSQL has failed over or been restored, and may have lost commits';
export const NEW_SERVERS = 'the servers have changed, so it may hold old copies';
const SWEEPING = {
  remedy: 'the active daemon sweeps it by itself; if this lasts, read its log',
  passing: true,
};
const HELD = { remedy: 'run "mcdbridge sweep", which deletes our keys there one by one' };

/** `epoch` changes whenever one of the reader's servers is marked as suspect. */
export function auditServers(
  { placements, servers, sweeps, history, sweptHistory, lags = [] }: AuditRecords,
  rules: PlacementRules,
): Audit & { epoch: string } {
  const placement = placements.find((candidate) => placeAlike(candidate.rules, rules));
  const audit: Audit = {
    doubts: [],
    servers: {},
    patterns: placement?.settings?.patterns ?? [],
    stampOwner: placement && stampOwner(history, placement.digest),
    lags: lags
      .filter(({ server }) => server === null || serverNames(rules).includes(server))
      .map(({ server, ms }) => ({ server: server ?? undefined, ms })),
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
      doubt(name, { reason: NEW_SERVERS, ...SWEEPING });
  }
  // Before any daemon has run the outbox still has every change.
  if (!placement && placements.length > 0) {
    doubt(null, {
      reason:
        'no running daemon was given this list of servers and this placement, so nothing clears their keys',
      remedy: 'run a daemon with the same cache section',
    });
  }
  for (const { placement: id, server, scope, reason, patterns, held } of sweeps) {
    if (id === null || id === placement?.id)
      doubt(server, {
        reason,
        ...(held ? HELD : SWEEPING),
        patterns: patterns ?? undefined,
        // A row for one server has given it a new epoch, unless an earlier release wrote it.
        sparesAutoValues: patterns !== null || (server !== null && scope !== null),
      });
  }
  if (history !== sweptHistory)
    audit.doubts.push({ subject: 'PostgreSQL', reason: NEW_HISTORY, ...SWEEPING });
  const epochs = servers.flatMap((row) => (row.placement === placement?.id && row.epoch) || []);
  return { ...audit, epoch: epochs.sort().join() };
}
