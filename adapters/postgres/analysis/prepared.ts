// Pieces of SQL for having PostgreSQL parse or plan a query without running it.
import { randomBytes } from 'node:crypto';

/** For the rest of the transaction, a prepared statement gets the one plan that serves any parameters. */
export const USE_GENERIC_PLANS = `set local plan_cache_mode = force_generic_plan; set local jit = off;
  set local enable_partition_pruning = off`;

/** A name that nothing else in the session has, even behind a pooler. */
export const uniqueName = () => `mcd_${randomBytes(8).toString('hex')}`;

/**
 * Gives as `command` what `explain` takes to show the generic plan of the prepared statement named $1. A domain may refuse
 * a plain null, but does not check an element of an array of its own type.
 */
export const EXECUTE_WITH_NULLS = `
  select concat('execute ', $1::text, '(' || string_agg(
    case typtype when 'd' then format('(null::%s)[1]', typarray::regtype) else 'null' end, ', ' order by n) || ')') as command
  from pg_catalog.pg_prepared_statements, unnest(parameter_types) with ordinality p (type, n)
  join pg_catalog.pg_type t on t.oid = type where name = $1::text`;
