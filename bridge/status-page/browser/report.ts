// What the daemon sends to its status page. It holds no cached value, no lookup's query and no secret.

/** From best to worst. With `partly`, answers are true, but some come from PostgreSQL. */
export type Truth = 'yes' | 'unwatched' | 'partly' | 'unknown' | 'no' | 'failing';

export interface Problem {
  truth: Truth;
  what: string;
  remedy: string;
}

/** A table's cell that is to be shown as good or bad. */
export interface State {
  text: string;
  truth: Truth;
}

export interface Reads {
  hits: number;
  /** Misses, and reads that passed the cache over. */
  others: number;
}

export interface Report {
  daemon: string;
  truth: Truth;
  /** Answers "is the cache true right now?". */
  headline: string;
  /** The worst first. */
  problems: Problem[];
  /** Null while PostgreSQL does not tell. */
  lagSeconds: number | null;
  backlog: number | null;
  /** Since this daemon started, as are all counts here. */
  reads: Reads;
  spotChecks: { checked: number; stale: number };
  lookups: { key: string; reads: Reads; dependsOn: string; state: State }[];
  /** Those of programs' pools, with no value that was written into them. */
  queries: { name: string; state: State }[];
  decks: { name: string; state: State }[];
  servers: { name: string; state: State; waiting: number | null; errors: number }[];
  daemons: { name: string; state: State }[];
  switches: { name: string; state: State }[];
  actions: { action: string; source: string; result: string; count: number }[];
}
