import type { Session } from '../connection/session.js';

/** A change to the database: what is wrong now, and the SQL that puts it right. */
export interface Step {
  /** What is wrong now, in words. */
  reason: string;
  /** The statements that put it right. */
  sql: string;
  /** For the summary: what it did, and to what. Steps that did the same share a line. */
  done?: { what: string; name?: string };
  /** Steps in a row that have the same one share a transaction. */
  transaction?: string;
  /** The table whose writers, and perhaps readers, must be out of the way. */
  lock?: {
    table: string;
    readersToo?: boolean;
    /** A script needs it, as it is one transaction. `install` commits, and then waits for the writers instead. */
    onlyInScript?: boolean;
  };
  /** Bound to `$1`, so that the SQL can be shown. */
  secret?: { name: string; value: string };
  /** Everything works without it, but some changes would go unnoticed. */
  optional?: boolean;
  /** The remedy if the role may not do this. */
  ifDenied?: string;
  /** Asked before the commit. False if a migration has overtaken the plan. */
  stillFits?(db: Session): Promise<boolean>;
  /** How long readers get to hear of it, before the next transaction. */
  pauseMs?: number;
  /** A query, run after the commit. If it gives no row, there is no reader to wait for. */
  pauseIf?: string;
}
