// Harm that installing or uninstalling would do to others, and that PostgreSQL itself would not refuse.
import { SetupError } from '../../../src/common/errors.js';
import type { Queryable } from '../connection/session.js';

/** A subscriber stops at the first row of a table that it lacks, or whose ids clash with its own. */
export async function refuseIfPublished(db: Queryable): Promise<void> {
  const [publication] = await db.query<{ name: string }>(
    'select pubname as name from pg_publication where puballtables',
  );
  if (!publication) return;
  throw new SetupError(
    `publication ${publication.name} is FOR ALL TABLES, so it would publish the tables of schema mcd, and its ` +
      'subscribers would stop replicating. Replace it with one that lists its tables or schemas. ' +
      'If its readers ignore unknown tables, use --force',
  );
}

/** PostgreSQL records no dependency for what a function's body calls. A bare name may be pgmemcache's, if that is there. */
export async function refuseIfCalled(db: Queryable): Promise<void> {
  const callers = await db.query<{ name: string }>(
    `select oid::regprocedure as name from pg_proc
     where pronamespace <> 'mcd'::regnamespace and prosrc ~* (
       case when exists (select from pg_extension where extname = 'pgmemcache') then $1 else '\\m' end || $2)
     order by oid limit 10`,
    ['\\mmcd"?\\s*[.]\\s*"?', 'memcache_\\w+"?\\s*[(]'],
  );
  if (callers.length === 0) return;
  throw new SetupError(
    `these functions call memcache_* and would fail without schema mcd: ${callers.map(({ name }) => name).join(', ')}. ` +
      'Change or drop them first, or use --force',
  );
}
