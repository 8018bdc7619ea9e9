import type pg from 'pg';
import { ignore } from '../../../src/common/errors.js';
import type { Queryable } from '../connection/session.js';
import { SET_CANONICAL_STYLE } from '../formats/key-style.js';

/** How long one query may take to list keys. It is also the longest that its tables are locked against migrations. */
export const LISTING_TIMEOUT_MS = 60_000;
const ROWS_AT_ONCE = 2000;

/** Each call starts at the first row again. */
export type HeldRows<Row> = () => AsyncIterable<Row[]>;

/**
 * Runs a query to its end and commits, so that PostgreSQL keeps the rows but no lock or snapshot, however slowly `use`
 * takes them. Values are formatted as in keys.
 */
export async function withHeldRows<Row extends pg.QueryResultRow, T>(
  db: Queryable,
  query: string,
  use: (rows: HeldRows<Row>) => Promise<T>,
): Promise<T> {
  // The work is done by `move`, because no statement_timeout applies to a commit.
  await db
    .query(
      `begin read only; ${SET_CANONICAL_STYLE};
       set local statement_timeout = ${LISTING_TIMEOUT_MS}; set local cursor_tuple_fraction = 1;
       declare held scroll cursor with hold for ${query}; move all in held; commit`,
    )
    .catch(async (error) => {
      await db.query('rollback').catch(ignore);
      throw error;
    });
  async function* rows() {
    await db.query('move absolute 0 in held');
    for (;;) {
      const batch = await db.query<Row>(`fetch ${ROWS_AT_ONCE} from held`);
      if (batch.length === 0) return;
      yield batch;
    }
  }
  return use(rows).finally(() => db.query('close held').catch(ignore));
}
