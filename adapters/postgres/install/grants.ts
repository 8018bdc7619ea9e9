// Carries users' grants on schema `mcd` over a migration or a rebuild.
import type { Queryable } from '../connection/session.js';

const GRANTEE = `case grantee when 0 then 'public' else grantee::regrole::text end`;

const KEPT = `
  select format('grant %s %s to %s%s;', privilege_type, target, ${GRANTEE}, case when is_grantable then ' with grant option' end) as sql
  from (
    select format('on mcd.%I', relname), relacl, relowner from pg_class where relnamespace = 'mcd'::regnamespace
    union all select format('(%I) on mcd.%I', attname, relname), attacl, relowner from pg_class c join pg_attribute on attrelid = c.oid
      where relnamespace = 'mcd'::regnamespace and not attisdropped
    union all select format('on routine mcd.%I(%s)', proname, pg_get_function_identity_arguments(oid)), proacl, proowner
      from pg_proc where pronamespace = 'mcd'::regnamespace
  ) objects (target, acl, owner), aclexplode(acl) where grantee <> owner order by 1`;

// Nothing records the calls, since a table could be dropped. Each shows in the functions that a role may execute.
const RENEWED = `
  with ours as (select * from pg_proc where pronamespace = to_regnamespace('mcd')),
  held as (
    select case grantee when 0 then 'public' else pg_get_userbyid(grantee) end as role, array_agg(proname) as names,
      count(*) filter (where proname like 'memcache%') as calls
    from ours, aclexplode(proacl) where grantee <> proowner group by grantee)
  select format('select mcd.grant_to(%L);', role) as sql from held
    where calls > 0 and calls = (select count(*) from ours where proname like 'memcache%')
  union all
  select format('select mcd.grant_invalidator(%L);', role) from held
    where names && '{end_waits, inspect_seals}' and not names && '{make_private, set_link}' order by 1`;

/** The statements that give back every grant that there is now. */
export async function keptGrants(db: Queryable): Promise<string[]> {
  return (await db.query<{ sql: string }>(KEPT)).map(({ sql }) => sql);
}

/** Repeats the calls of `mcd.grant_to` and `mcd.grant_invalidator`, so that they cover new objects. */
export async function renewedGrants(db: Queryable): Promise<string[]> {
  return (await db.query<{ sql: string }>(RENEWED)).map(({ sql }) => sql);
}
