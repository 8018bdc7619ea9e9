// The one way to mark part of the cache as suspect. sql/012_distrust.sql has what it does.
import type { PlacementRules } from '../../../src/client/placement/placement.js';
import type { Queryable } from '../connection/session.js';
import { literal, textArray } from '../formats/literals.js';

interface OnServer {
  server: string;
  /** Left out, under every placement that has the server. */
  placements?: number[];
}

export type Suspect =
  /** The keys that fit these patterns. Readers that have not heard yet may go on storing them for `settleMs`. */
  | { scope: 'patterns'; patterns: string[]; settleMs?: number }
  /** The keys of all watches and lookups, on every server or on one. */
  | ({ scope: 'lookups' } & Partial<OnServer>)
  /** All our keys on a server, except those that one of the placements in `keptBy` has kept true. */
  | ({ scope: 'server'; keptBy?: PlacementRules[] } & OnServer)
  /** All our keys on a server that has refused a flush. Their sweep waits for the operator. */
  | ({ scope: 'flush' } & OnServer);

/** As an SQL expression, for a script or a trigger. */
export function distrustCall(suspect: Suspect, reason: string): string {
  const named: Record<string, string | false | undefined> =
    suspect.scope === 'patterns'
      ? {
          patterns: textArray(suspect.patterns),
          not_before: !!suspect.settleMs && `clock_timestamp() + '${suspect.settleMs} ms'`,
        }
      : {
          server: suspect.server && literal(suspect.server),
          placements: suspect.placements && `'{${suspect.placements}}'`,
          kept_by: suspect.scope === 'server' && literal(JSON.stringify(suspect.keptBy ?? [])),
        };
  const given = Object.entries(named).flatMap(([name, value]) => (value ? `, ${name} => ${value}` : []));
  return `mcd.distrust('${suspect.scope}', ${literal(reason)}${given.join('')})`;
}

export async function distrust(db: Queryable, suspect: Suspect, reason: string): Promise<void> {
  await db.query(`select ${distrustCall(suspect, reason)}`);
}

export function recordRefusedFlush(db: Queryable, server: string): Promise<void> {
  return distrust(db, { scope: 'flush', server }, 'it has refused a flush');
}

const EMPTIED = `
  with settled as (delete from mcd.sweeps where server = $1 and not_before = 'infinity')
  update mcd.servers set leftovers = null, leftovers_since = null where server = $1 and leftovers is not null`;

/** Ends the doubts that no sweep can end: about a refused flush, and about keys that sweeps had to leave. */
export async function recordEmptied(db: Queryable, server: string): Promise<void> {
  await db.query(EMPTIED, [server]);
}
