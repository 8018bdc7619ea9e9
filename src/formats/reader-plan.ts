import type { Tag } from './stored-names.js';

/** What `install` has worked out for the readers of a lookup with `watch: auto`. It is stored in mcd.catalogue. */
export interface ReaderPlan {
  /** That of the version of the lookup whose query means what the reader's does. */
  id: string;
  /** Stored with each value. It changes whenever all of them may have missed an invalidation. */
  epoch: string;
  tags: Tag[];
  /** Then a value with neither a ttl nor an end of its own is not cached. */
  readsClock: boolean;
  /** It calls an IMMUTABLE function that may read tables or the clock, whose result a kept plan would hold as a constant. */
  foldsCalls?: true;
  prefixes?: PrefixPlan;
  /** For the lookup that stands for one of `pool.tables`: the tables that it covers, qualified and quoted. */
  poolTables?: string[];
}

/** The table and column that `longestPrefix` names, quoted for SQL. */
export interface PrefixTable {
  name: string;
  column: string;
  numeric: boolean;
  /** Whether it is a `char`. */
  padded: boolean;
  /** Whether a range of an index holds all texts with one prefix. */
  sortsByDigit: boolean;
  /** Each term, of the table as `mcd_deck`, must equal a parameter for a prefix to count. */
  filters: { term: string; parameter: number }[];
}

export interface PrefixPlan extends PrefixTable {
  /** Whether the query takes all of a number's prefixes at once, with `= any`. */
  takesAll: boolean;
  /** Those by which a change clears the pages under its prefix. */
  tags: Tag[];
  /** Selects, as JSON, the values of the placeholders before the number. Undefined if they cannot be listed. */
  tenants?: string;
}
