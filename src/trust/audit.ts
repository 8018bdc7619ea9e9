// What the database knows about the cache, as a reader needs it.
import type { PlacementRules } from '../client/placement/placement.js';
import type { ReaderPlan } from '../formats/reader-plan.js';
import type { Leftovers } from './sweep.js';

/** How often a reader asks the database, while there is no verdict to go by. */
export const AUDIT_EVERY_MS = 1000;
/** No reader starts to fill the cache on an answer older than this. */
export const AUDIT_LIFE_MS = 3000;

/** A reason to pass part of the cache over. */
export interface Doubt {
  /** Such as `memcached 127.0.0.1:11211`. */
  subject: string;
  reason: string;
  remedy: string;
  /** Whether lookups with `watch: auto` go on caching. Their values have other names, and an epoch. */
  sparesAutoValues?: boolean;
  /** Whether it ends by itself. */
  passing?: boolean;
  /** Left out, it concerns every server. */
  server?: string;
  /** Left out, it concerns every key that a watch or a lookup covers. */
  patterns?: string[];
}

export interface ServerAudit {
  /** What the active invalidator last wrote there, or is about to. */
  stamp?: string;
  /** Stale keys that sweeps have left there, and the last such sweep. */
  leftovers?: { which: Leftovers; sweepId: string };
}

/** How long the first of the undelivered changes has waited. */
export interface Lag {
  /** Left out, they may be for any server. */
  server?: string;
  ms: number;
}

export interface Audit {
  /** How long ago it was true. Left out, it is as new as the question. */
  ageMs?: number;
  /** Tells the stamps of this database and placement from others. */
  stampOwner?: string;
  doubts: Doubt[];
  /** Changes whenever a query may have come to mean something else. */
  catalogState?: string;
  /** What `install` has worked out for each lookup with `watch: auto`, by its key. */
  plans?: Record<string, ReaderPlan>;
  servers: Record<string, ServerAudit>;
  /** The patterns of the watches and lookups that the database knows of. */
  patterns: string[];
  /** Those of the hand-written watches alone. */
  watched?: string[];
  lags?: Lag[];
}

/** Who is asking. */
export interface Reader {
  rules: PlacementRules;
  lookups: {
    key: string;
    query: string;
    watch?: 'auto';
    longestPrefix?: string;
    reads?: Record<string, string[]>;
    settings?: Record<string, string>;
    poolTable?: string;
  }[];
  /** Known to a daemon and to the commands, but not to every program. */
  watch?: { table: string; keys: string[]; columns?: string[] }[];
}

export interface Auditor {
  /** Differs between two readers to whom one query may mean different things. */
  readonly identity?: string;
  /** Once true, no more audits are asked for. */
  readonly closed?: boolean;
  /**
   * Asks the database whether the cache can be trusted. Undefined if it is out of reach; rejects if it is there, but
   * does not give the answer.
   */
  audit?(reader: Reader): Promise<Audit | undefined>;
  /** The same from the active invalidator's verdict. Undefined if that will not do, and the database must be asked. */
  followVerdict?(verdict: string, reader: Reader): Audit | undefined;
  /** Has every reader pass the server over. */
  recordRefusedFlush?(server: string): Promise<unknown>;
}

export function describeDoubt({ subject, reason, remedy }: Doubt): string {
  return `${subject}: ${reason}; ${remedy}`;
}
