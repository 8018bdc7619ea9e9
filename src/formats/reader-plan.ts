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
}

/** Two queries on the table of prefixes. Each takes the parameters in `filters` after its own. */
export interface PrefixPlan {
  numeric: boolean;
  filters: number[];
  /** Whether a prefix is there, and whether longer ones are: `11`, `10`, `01` or `00`. */
  probe: string;
  /** Whether its scans end at the first rows that they meet. */
  probeStopsEarly?: boolean;
  /** The lengths of the prefixes of a number that are there, longest first, with commas. */
  lengths: string;
}
