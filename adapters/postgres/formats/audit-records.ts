// What mcd.audit() gives. The active invalidator publishes the same in memcached as its verdict, less the seals and the catalogue.

import type { PlacementRules } from '../../../src/client/placement/placement.js';
import type { Leftovers } from '../../../src/trust/sweep.js';
import type { CatalogueEntry, Definitions, Public } from './catalogue.js';
import type { SchemaObject } from './schema-objects.js';

export interface SealRecord {
  subject: string;
  patterns: string[];
  definitions: string[];
  epoch: string;
  /** For a lookup: the id of its version, and what that rested on when it was first checked. */
  entry: string | null;
  digests: Definitions['digests'] | null;
}

export interface AuditRecords {
  /** When all this was true, in milliseconds by the database's clock. */
  at: number;
  /** When the server started, which tells it from others. */
  instance: number;
  history: string;
  sweptHistory: string | null;
  /** Whether mcd.inspect_seals() has work to do. */
  uninspected: boolean;
  /** What has broken each broken seal, by its subject. */
  causes: Record<string, string>;
  sealsVersion: string;
  /** These two are null if the caller has this version already. */
  seals: SealRecord[] | null;
  catalogue: Public<CatalogueEntry>[] | null;
  /** The ids of the entries that are only kept for the processes that use them. */
  unlisted: string[];
  /** The ids of the lookups that wait for older transactions to end. */
  awaiting: string[];
  /** Whether mcd.end_waits() has work to do. */
  hasWaits: boolean;
  /** By the epochs of their seals, the signatures of the lookups around which the catalog has changed since their last check. */
  unchecked: Record<string, string>;
  /** In a verdict: whether the active invalidator is at work on those. */
  checking?: boolean;
  namesVersion: string;
  /** Whether the active invalidator is of a release that does not deliver mcd.changes. */
  oldLeader: boolean;
  /** How long the first row of each queue has waited. Parked rows have a server. */
  lags?: { server: string | null; ms: number }[];
  /** The partitioned tables that are sealed, and the sum of their partitions' oids. */
  partitions: { parents: number[] | null; sum: string };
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
    scope: string | null;
    reason: string;
    patterns: string[] | null;
    held: boolean;
  }[];
}

export type AuditAnswer = AuditRecords | { standby: true } | { missing: SchemaObject[] };

/** Names a database and a placement, by the part of mcd.current_history() that a failover leaves as it is. */
export function stampOwner(history: string, placementDigest: string): string {
  return [...history.split(' ', 2), placementDigest].join(' ');
}
