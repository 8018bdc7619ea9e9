// What lookups need of a database.
import type { ByteString } from '../../common/bytes.js';
import type { Lookup } from '../../config/schema.js';
import type { PrefixPlan } from '../../formats/reader-plan.js';
import type { Auditor } from '../../trust/audit.js';

export interface LookupMatch {
  key: string;
  lookup: Lookup;
  parameters: string[];
}

export interface PendingRow {
  /** Its first `KEY_BYTES`. */
  key: ByteString;
  id: number;
  /** Whether it is parked, or has waited so long that it is not about to be delivered. */
  stuck: boolean;
  /** Set for a tag that concerns only the values behind it. */
  isExact?: boolean;
}

export const KEY_BYTES = 300;

/** As a row's key, it stands for every key of the lookups without `watch: auto`. No real key is empty. */
export const PLAIN_KEYS = '';

/** The work that has been committed and not delivered. `everything` stands for a flush, a sweep, or too much to list. */
export type PendingWork = PendingRow[] | 'everything';

export const LOOKUP_DEADLINE = { asked: 'PostgreSQL', setting: 'postgres.lookupTimeoutMs' };

export interface QueryResult {
  /** Undefined for no row. */
  value: string | undefined;
  /** False if nothing would clear it, as when a trigger would format the key otherwise (`007` for the number 7). */
  cacheable: boolean;
  /** The parameters as a trigger would format them, if that is all that keeps the value from being cached. */
  spelling?: string[];
  /** Seconds until the row's `mcd_expires_at`; Infinity if that is NULL. Undefined with no such row or column. */
  expiresIn?: number;
  /** For a number: the prefix, or the array of them, that gave the value. */
  matched?: string;
}

export interface QueryHints {
  /** The answer is worth having even after its reader has given up, and so may take twice `timeoutMs`. */
  fillsCache?: boolean;
  /** The lookup has `watch: auto`. */
  watchesRows?: boolean;
  /** As in the reader's plan. */
  foldsCalls?: boolean;
  deck?: DeckHint;
  /** The names and values to set for the query. */
  settings?: [name: string, value: string][];
}

/** For a lookup with `longestPrefix`. */
export interface DeckHint {
  /** With `pages`, the last parameter is the JSON of `StemQuestion`s, and the value that of their `StemAnswer`s. */
  asks: 'number' | 'pages' | 'tenants';
  longestPrefix: string;
  /** Undefined before `install`. */
  plan: PrefixPlan | undefined;
}

export const MAX_PAGE_PREFIXES = 100;

export interface StemQuestion {
  stem: string;
  /** With more prefixes than this under the stem, it is crowded. */
  most: number;
  listsOthers: boolean;
}

export type StemAnswer = [
  isCrowded: boolean,
  /** If it is, and they were asked for: the characters other than digits with which a prefix goes on. */
  others: string[] | null,
  /** For the prefixes above it and, unless it is crowded, those under it. */
  rows: [prefix: string, value: string | null, expiresIn: number | string | null][] | null,
];

/** A query was not started, because it could not have been answered in time. */
export class Overloaded extends Error {}

/** What one database session has queued, and the request that has to come after it. */
export interface OwnWork {
  lastId: string;
  keys: Buffer[];
  /** Those whose parked work is worth waiting for. */
  servers: string[];
  timeoutMs: number;
}

/** What the database knows of the work on its way to memcached. Each rejects if it does not answer. */
export interface Deliveries {
  /** Changed rows are listed as the items that they concern, of those versions of lookups that are asked about. */
  pendingWork(lookupIds?: Iterable<string>): Promise<PendingWork>;
  /** True once all that was committed before the call has been delivered, and false after `timeoutMs`. */
  settled(timeoutMs: number): Promise<boolean>;
  /** Resolves once the work on the keys is delivered, and tells whether all the rest is too. */
  awaitOwnWork(work: OwnWork): Promise<'all' | 'keys' | 'timeout'>;
}

/** What a round of spot checks asks of the database. */
export interface CheckingSource extends LookupSource, Pick<Deliveries, 'settled'> {
  readsClock(sql: string): Promise<boolean>;
  /** Whether one of the query's rows, be it the first or not, gives this value. */
  hasRow(sql: string, parameters: string[], value: string): Promise<boolean>;
}

/** Where lookups get their rows. */
export interface LookupSource extends Auditor {
  /** The deadline of a query. */
  readonly timeoutMs: number;
  /** Tells which invalidations are still on their way. Without it, a strict read always runs its query. */
  readonly deliveries?: Deliveries;
  /** `postgres.spotChecks`. */
  readonly spotChecks?: boolean;
  /** Lends `work` a connection of its own, which is closed afterwards. Spot checks and preloading need it. */
  aside?(work: (source: CheckingSource) => Promise<void>, timeoutMs?: number): Promise<void>;
  /** Runs a lookup's query, and settles within `timeoutMs`. `stopsEarly` has no effect. */
  query(sql: string, parameters: string[], stopsEarly?: boolean, hints?: QueryHints): Promise<QueryResult>;
}
