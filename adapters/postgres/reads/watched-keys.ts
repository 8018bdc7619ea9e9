import type { Watch } from '../../../src/config/schema.js';
import { describeTable } from '../analysis/tables.js';
import type { Queryable } from '../connection/session.js';
import { selectKeys } from '../install/triggers/watch-statements.js';
import { withHeldRows } from './held-rows.js';

/** A query for every key that the triggers would build from the rows of the watched tables, as a column `key`. */
export async function selectWatchedKeys(db: Queryable, watches: Watch[]): Promise<string> {
  const selects: string[] = [];
  for (const watch of watches) selects.push(selectKeys(await describeTable(db, watch.table), watch));
  return `select key from (${selects.join(' union all ')}) keys where key <> ''`;
}

/** Gives each of those keys, once for each row that builds it. */
export async function forEachWatchedKey(
  db: Queryable,
  watches: Watch[],
  onKey: (key: string) => void,
): Promise<void> {
  for (const watch of watches) {
    await withHeldRows<{ key: string }, void>(db, await selectWatchedKeys(db, [watch]), async (rows) => {
      for await (const batch of rows()) for (const { key } of batch) onKey(key);
    });
  }
}
