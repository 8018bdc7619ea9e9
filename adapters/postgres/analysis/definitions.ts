// A digest of each definition that a query's answer rests on. It follows PostgreSQL's own record of dependencies, and
// reads whichever catalog that leads to.
import type { Queryable } from '../connection/session.js';
import type { Definitions } from '../formats/catalogue.js';
import type { Analysis } from './analyze.js';
import { FIRST_USER_OID } from './query-tree.js';

const NAMED = (names: string, column: string) => `
  unnest(${names}::text[]) name, parse_ident(name) parts, pg_namespace n where nspname = parts[1] and ${column} = (parts[2], n.oid)`;

/**
 * From an object to what it needs, and to its own parts, such as a domain's constraints or a type's casts. A table is
 * reached only as a row type. The rest of it has seals of its own.
 */
const REACHED = `
  with recursive reached (classid, objid) as (
    select ('pg_catalog.' || catalog)::regclass::oid, oid from unnest($1::text[], $2::oid[]) named (catalog, oid) where catalog <> 'pg_class'
    union select 'pg_proc'::regclass::oid, p.oid from pg_proc p, ${NAMED('$3', '(proname, pronamespace)')}
    union select 'pg_type'::regclass::oid, reltype from pg_class c, ${NAMED('$4', '(relname, relnamespace)')}
    union select next.* from reached r, lateral (
      select refclassid, refobjid from pg_depend d where (d.classid, d.objid) = (r.classid, r.objid)
        and refclassid not in ('pg_namespace'::regclass, 'pg_extension'::regclass, 'pg_language'::regclass)
        and (r.classid <> 'pg_class'::regclass or refclassid = 'pg_type'::regclass)
      union all select d.classid, d.objid from pg_depend d where (refclassid, refobjid) = (r.classid, r.objid) and r.classid = 'pg_type'::regclass
        and (deptype in ('a', 'i') or d.classid = 'pg_cast'::regclass)) next (classid, objid)
    where next.objid >= ${FIRST_USER_OID})
  select classid::regclass::text as catalog, array_agg(objid::int8::float8) as oids from reached group by 1 order by 1`;

/** What an object has outside its own row, where that has no oid to be reached by. */
const ELSEWHERE: Record<string, string> = {
  pg_proc: 'select to_jsonb(a) from pg_aggregate a where aggfnoid = o.oid',
  pg_type: 'select array_agg(oid order by oid) from pg_cast where o.oid in (castsource, casttarget)',
  pg_class: `select array_agg(concat(attname, ' ', attnum, ' ', atttypid) order by attnum) from pg_attribute
    where attrelid = o.oid and attnum > 0 and not attisdropped`,
};

/** A table's own row changes with each vacuum, and rights change no answer. */
const rowOf = (catalog: string) =>
  catalog === 'pg_class' ? 'null' : `to_jsonb(o) - '{proacl,proowner,typacl,typowner}'::text[]`;

const digestsIn = (catalog: string, oids: number[]) => `
  select concat_ws(' ', case when type <> 'table' then type end, identity) as name,
    md5(concat(${rowOf(catalog)}, (${ELSEWHERE[catalog] ?? 'select null'}))) as digest,
    ${catalog === 'pg_proc' ? 'proname::text' : 'null'} as routine,
    ${catalog === 'pg_class' ? `case when relkind <> 'c' then identity end` : 'null'} as relation
  from pg_catalog.${catalog} o, pg_identify_object(o.tableoid, o.oid, 0) where o.oid = any ('{${oids}}')`;

/** Which rows a view's or a function's owner sees of the table `relations`. */
const rightsOf = (
  owner: string,
) => `concat((select rolsuper or rolbypassrls from pg_roles where oid = ${owner}),
  pg_has_role(${owner}, relations.relowner, 'usage'), array(
    select polname from pg_policy, unnest(polroles) role
    where polrelid = relations.oid and case role when 0 then false else pg_has_role(${owner}, role, 'usage') end order by 1))`;

/** An xmin shows a change that has been undone since. */
const OF_RELATIONS = `
  with relations as (select name, c.* from pg_class c, ${NAMED('$1', '(relname, relnamespace)')})
  select name, md5(concat(r.xmin, ' ', ev_action, (${ELSEWHERE.pg_class}))) as digest from relations o join pg_rewrite r on ev_class = o.oid and ev_type = '1'
  union all select 'row security on ' || name, md5(concat(relrowsecurity, relforcerowsecurity,
    (select array_agg(xmin::text order by oid) from pg_policy where polrelid = relations.oid),
    (select array_agg(concat(v.reloptions, ${rightsOf('v.relowner')}) order by v.name) from relations v where v.relkind = 'v' and relations.relrowsecurity),
    (select array_agg(${rightsOf('proowner')} order by p.oid) from pg_proc p where p.oid = any ($6) and prosecdef and relrowsecurity))) from relations
  union all select format('column %s of %s', attname, name), md5(concat_ws(' ', attrelid, attnum, atttypid, attcollation,
    (select adbin from pg_attrdef where (adrelid, adnum) = (attrelid, attnum) and attgenerated <> '')))
  from unnest($2::text[], $3::text[]) read (name, col) join relations using (name) join pg_attribute on attrelid = oid and attname = col
  union all select format('label %s of enum %s', enumlabel, (pg_identify_object('pg_type'::regclass, enumtypid, 0)).identity), oid::text
  from pg_enum where enumtypid = any ($4)
  union all select 'a text search configuration or dictionary', sum(hashtext(xmin::text))::text
  from (select xmin from pg_ts_config_map union all select xmin from pg_ts_dict) searching where $5 having $5`;

/** `declared` are the tables that `reads` names, of which any column may count. */
export async function readDefinitions(
  db: Queryable,
  analysis: Analysis,
  declared: string[],
): Promise<Definitions> {
  const { objects, userDefined, routineNames, views, inBodies, paths } = analysis;
  const reached = await db.query<{ catalog: string; oids: number[] }>(REACHED, [
    objects.map(([catalog]) => catalog),
    objects.map(([, oid]) => oid),
    userDefined,
    declared,
  ]);
  const relations = [
    ...new Set([...views, ...inBodies.views, ...declared, ...paths.map(({ scan }) => scan.relation.name)]),
  ];
  const columns = paths.flatMap(({ scan }) =>
    [...scan.columns].map((column) => [scan.relation.name, column]),
  );
  // Text search takes its configuration from a setting or from a value as well, and so leaves no dependency.
  const searchesText = routineNames.some((name) => /^ts_|to_ts(vector|query)$/.test(name));

  const oidsIn = (wanted: string) => reached.find(({ catalog }) => catalog === wanted)?.oids ?? [];

  type Row = { name: string; digest: string; routine?: string | null; relation?: string | null };
  const rows = [
    ...(await db.query<Row>(OF_RELATIONS, [
      relations,
      columns.map(([table]) => table),
      columns.map(([, column]) => column),
      oidsIn('pg_type'),
      searchesText,
      oidsIn('pg_proc'),
    ])),
    ...(reached.length === 0
      ? []
      : await db.query<Row>(
          reached.map(({ catalog, oids }) => digestsIn(catalog, oids)).join(' union all '),
        )),
  ];
  const routines = new Set([...routineNames, ...rows.flatMap(({ routine }) => routine ?? [])]);
  const indirect = [...new Set([...inBodies.views, ...rows.flatMap(({ relation }) => relation ?? [])])];
  return {
    indirect,
    digests: Object.fromEntries(rows.map(({ name, digest }) => [name, digest.slice(0, 12)])),
    uses: [...new Set([...relations, ...indirect]), ...[...routines].map((name) => `${name}()`)].sort(),
  };
}
