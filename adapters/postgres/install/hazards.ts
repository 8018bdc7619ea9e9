// Harm that installing or uninstalling would do to others, and that PostgreSQL itself would not refuse.
import { SetupError } from '../../../src/common/errors.js';
import type { Queryable } from '../connection/session.js';
import { migratedNames } from './migrations.js';
import type { Step } from './step.js';
import { FUNCTION_NAMES } from './trigger-steps.js';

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

/** Triggers are changed table by table, so this is found out before the first. */
export async function refuseUnlessOwned(db: Queryable, steps: Step[]): Promise<void> {
  const tables = steps.flatMap(({ lock }) => (lock && !lock.onlyInScript ? lock.table : []));
  const [foreign] = await db.query<{ name: string }>(
    `select name from unnest($1::text[]) name, parse_ident(name) parts, pg_class c join pg_namespace n on n.oid = relnamespace
     where (nspname, relname) = (parts[1], parts[2]) and not pg_has_role(relowner, 'usage') limit 1`,
    [[...new Set(tables)]],
  );
  if (foreign)
    throw new SetupError(
      `the triggers of ${foreign.name} have to change, but this role is not its owner. Nothing was changed.`,
    );
}

/** The same goes for objects of the user's that would keep schema `mcd` from being dropped. */
export async function refuseIfDependedOn(db: Queryable): Promise<void> {
  const dependents = await db.query<{ text: string }>(
    `select distinct pg_describe_object(classid, objid, 0) || ' depends on ' || pg_describe_object(refclassid, refobjid, 0) as text
     from pg_depend d, substring((pg_identify_object(classid, objid, 0)).identity from '(?:^| )mcd[.]"?([^"(. ]+)') name
     where deptype = 'n' and (refclassid, refobjid) in (
         select 'pg_namespace'::regclass::oid, 'mcd'::regnamespace::oid
         union all select classid, objid from pg_depend where (refclassid, refobjid) = ('pg_namespace'::regclass, 'mcd'::regnamespace)
           and not (classid = 'pg_proc'::regclass and objid in (select oid from pg_proc where proname ~ $2)))
       and (name ~ $1 or name ~ $2) is not true
       and not exists (select from pg_depend part where (part.classid, part.objid, part.deptype) = (d.classid, d.objid, 'i') and classid = 'pg_class'::regclass)
     order by 1 desc limit 10`,
    [migratedNames(), FUNCTION_NAMES],
  );
  if (dependents.length === 0) return;
  throw new SetupError(
    `${dependents.map(({ text }) => text).join('\n')}; move or drop that first. Nothing was changed.`,
  );
}
