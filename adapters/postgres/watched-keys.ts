import type { Watch } from '../../src/config/schema.js';
import type { Queryable } from './connect.js';
import { SET_CANONICAL_STYLE } from './key-style.js';
import { describeTable } from './triggers/catalog.js';
import { selectKeys } from './triggers/watch-statements.js';

/** Gives every key that the triggers would build from the rows of the watched tables. */
export async function forEachWatchedKey(
  db: Queryable,
  watches: Watch[],
  onKey: (key: string) => void,
): Promise<void> {
  await db.query(`begin read only; ${SET_CANONICAL_STYLE}`);
  for (const watch of watches) {
    await db.query(
      `declare keys no scroll cursor for ${selectKeys(await describeTable(db, watch.table), watch)}`,
    );
    for (let more = true; more; ) {
      const rows = await db.query<{ key: string | null }>('fetch 5000 from keys');
      for (const { key } of rows) if (key) onKey(key);
      more = rows.length > 0;
    }
    await db.query('close keys');
  }
  await db.query('commit');
}
