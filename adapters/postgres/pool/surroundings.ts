// What a learnt query rests on besides the rows of its tables and the audit: the session, its views and the rights to
// them, and its rules in mcd.learnt.
import { FIRST_USER_OID } from '../analysis/query-tree.js';
import { type Queryable, queryRow } from '../connection/session.js';

const SETTINGS =
  `TimeZone DateStyle IntervalStyle extra_float_digits bytea_output client_encoding lc_monetary lc_numeric lc_time
  default_text_search_config row_security standard_conforming_strings array_nulls transform_null_equals xmlbinary xmloption
  timezone_abbreviations gin_fuzzy_search_limit`.split(/\s+/);

/** Two sessions with the same text here give the same answers. A temporary table shows in the schemas. */
const SESSION = `pg_catalog.concat_ws(' ', session_user, current_user, pg_catalog.current_schemas(true),
  ${SETTINGS.map((name) => `pg_catalog.current_setting('${name}')`).join(', ')})`;
const SERVER = `pg_catalog.concat(pg_catalog.date_part('epoch', pg_catalog.pg_postmaster_start_time()), pg_catalog.pg_is_in_recovery())`;

export const SELECT_FINGERPRINT = `select pg_catalog.concat(${SESSION}, ${SERVER})`;

const FORBIDDEN_FUNCTIONS = `(
  select sum(oid::int8) from pg_proc where oid >= ${FIRST_USER_OID} and pronamespace <> 'mcd'::regnamespace
    and not has_function_privilege(oid, 'execute'))`;

/** For each name, all the relations that have it, since one may come to hide another. A right may come from a group. */
const LOOK = `
  select concat(${SESSION}, ' ', ${FORBIDDEN_FUNCTIONS}) as session, (${SELECT_FINGERPRINT}) as fingerprint, mcd.keep_learnt($2) as tokens, (
    select coalesce(json_object_agg(name, (
      select md5(string_agg(concat(c.oid, relnamespace, relowner, relacl, reloptions, has_schema_privilege(relnamespace, 'usage'),
        has_table_privilege(c.oid, 'select'), (select sum(hashtext(part)) from (
          select concat(attnum, ' ', xmin, has_column_privilege(c.oid, attnum, 'select')) from pg_attribute where attrelid = c.oid and attnum > 0
          union all select xmin::text from pg_rewrite where ev_class = c.oid) parts (part))), '' order by c.oid))
      from pg_class c where relname = (parse_ident(name))[2] and relpersistence <> 't')), '{}')
    from unnest($1::text[]) name) as versions`;

export interface Surroundings {
  session: string;
  /** That of a session which nobody has changed, on the server that is audited. */
  fingerprint: string;
  /** Of the rules that are still there. */
  tokens: string[];
  versions: Record<string, string | null>;
}

export function lookAround(db: Queryable, relations: string[], ruleIds: string[]): Promise<Surroundings> {
  return queryRow<Surroundings>(db, LOOK, [relations, ruleIds]);
}
