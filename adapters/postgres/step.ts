/** A change to the database: what is wrong now, and the SQL that puts it right. */
export interface Step {
  reason: string;
  sql: string;
  /** Bound to `$1`, so that the SQL can be shown. */
  secret?: { name: string; value: string };
  /** The remedy if the role may not do this. */
  ifDenied?: string;
}
