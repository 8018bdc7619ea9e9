import { isDeepStrictEqual } from 'node:util';
import { type Queryable, queryRow } from '../connection/session.js';
import type { Context } from '../formats/catalogue.js';

/** A table whose policies let the role see every row is as good as one with none. */
const READ = `
  select current_schemas(false)::text[] as path, current_user as role, (
    select coalesce(json_object_agg(format('%s.%I', relnamespace::regnamespace, relname), coalesce(names, '{}')), '{}')
    from pg_class c, lateral (
      select array_agg(polname::text order by polname) as names,
        bool_and(polpermissive) and bool_or(polqual::text ~ '^[{]CONST [^{]*:constisnull false .*:constvalue 1 . 1 ') as open
      from pg_policy where polrelid = c.oid and polcmd in ('r', '*')
        and exists (select from unnest(polroles) role where case role when 0 then true else pg_has_role(role, 'usage') end)) applying
    where case when relrowsecurity then row_security_active(c.oid) end and open is not true) as policies`;

export interface SessionContext extends Context {
  role: string;
}

/** What this session resolves names under. */
export function readContext(db: Queryable): Promise<SessionContext> {
  return queryRow<SessionContext>(db, READ);
}

/** The part of a context that concerns a query on these tables. */
export function contextFor({ path, policies }: Context, guarded: string[]): Context {
  return {
    path,
    policies: Object.fromEntries(Object.entries(policies).filter(([table]) => guarded.includes(table))),
  };
}

/** If so, the query means the same, and need not be parsed to find that out. */
export function isSameContext(ours: Context, entry: { context: Context; guarded: string[] }): boolean {
  return isDeepStrictEqual(contextFor(ours, entry.guarded), entry.context);
}
