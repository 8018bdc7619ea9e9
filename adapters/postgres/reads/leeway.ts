// Whether a query may give another answer with no write. That decides only whether a spot check raises an alarm; the
// answer is cleared either way.
import type pg from 'pg';
import { EXECUTE_WITH_NULLS, USE_GENERIC_PLANS, uniqueName } from '../analysis/prepared.js';
import { asSubquery } from '../analysis/subquery.js';

const MAX_ROWS = 1000;
/** As PostgreSQL prints them in a plan, where views and simple functions are expanded. */
const CLOCK =
  /\b(?:CURRENT_(?:DATE|TIME|TIMESTAMP)|LOCALTIME(?:STAMP)?)\b|\b(?:now|timeofday|random|(?:clock|statement|transaction)_timestamp)\(\)/;
const FINAL_LIMIT = /\b(?:limit\s+\d+|fetch\s+(?:first|next)\s+\d*\s*rows?\s+only)[\s;]*$/i;

/** For a connection that is about to be closed, since the statement outlives an error. */
export async function readsClock(db: pg.PoolClient, sql: string): Promise<boolean> {
  const name = uniqueName();
  await db.query(`${USE_GENERIC_PLANS}; prepare ${name} as select * from ${asSubquery(sql)}`);
  const [{ command }] = (await db.query(EXECUTE_WITH_NULLS, [name])).rows;
  const { rows } = await db.query(`explain (verbose) ${command}`);
  await db.query(`deallocate ${name}`);
  return rows.some((row) => CLOCK.test(row['QUERY PLAN']));
}

/** Whether any of the query's rows gives this value. Where their order is open or tied, it might have come first. */
export async function hasRow(
  db: pg.PoolClient,
  sql: string,
  parameters: string[],
  value: string,
): Promise<boolean> {
  if (value.includes('\0')) return false;
  const wanted = `$${parameters.length + 1}::text`;
  const { rows } = await db.query(
    `with found as (select * from ${asSubquery(sql.replace(FINAL_LIMIT, ''))} limit ${MAX_ROWS})
     select from found f (first) where first::text = ${wanted}
     union all select from found f where row_to_json(f.*)::text = ${wanted}`,
    [...parameters, value],
  );
  return rows.length > 0;
}
