// Pieces of SQL for having PostgreSQL parse or plan a query without running it.
import { randomBytes } from 'node:crypto';

/** For the rest of the transaction, a prepared statement gets the one plan that serves any parameters. */
export const USE_GENERIC_PLANS = `set local plan_cache_mode = force_generic_plan; set local jit = off;
  set local enable_partition_pruning = off`;

/** A name that nothing else in the session has, even behind a pooler. */
export const uniqueName = () => `mcd_${randomBytes(8).toString('hex')}`;

/** What `explain` takes to show a prepared statement's generic plan. */
export function executeWithNulls(name: string, parameters: number): string {
  return `execute ${name}${parameters > 0 ? `(${Array(parameters).fill('null')})` : ''}`;
}
