// Has PostgreSQL parse a lookup's query, and looks up in its catalog all that the tree names by number.

import { SetupError } from '../../../src/common/errors.js';
import type { Notice, Queryable, Session } from '../connection/session.js';
import { literal } from '../formats/literals.js';
import { type Node, nodesIn, parseNodeTree } from './node-tree.js';
import { asSubquery } from './subquery.js';

/** Objects that come with PostgreSQL have lower numbers. */
export const FIRST_USER_OID = 16384;

/** The fields of a parse tree that refer to functions. */
export const ROUTINE_FIELDS = ['funcid', 'opfuncid', 'aggfnoid', 'winfnoid'];

/** And those that give an expression's type. A node has at most one. */
export const TYPE_FIELDS = [
  'vartype',
  'paramtype',
  'resulttype',
  'consttype',
  'funcresulttype',
  'opresulttype',
  'coalescetype',
];

export interface Attribute {
  name: string;
  /** For a domain, the type under it. */
  type: string;
  /** Null for the database's default. */
  collation: string | null;
}

export interface Relation {
  /** Qualified and quoted, as are all names here but those of columns. */
  name: string;
  /** As in pg_class.relkind. */
  kind: string;
  builtIn: boolean;
  /** By their numbers. */
  columns: Record<number, Attribute>;
}

export interface Routine {
  oid: number;
  name: string;
  builtIn: boolean;
  immutable: boolean;
}

export interface QueryTree {
  /** With names resolved and views expanded. */
  query: Node;
  /** The text that the locations in the tree refer to. */
  source: string;
  relations: Map<number, Relation>;
  routines: Map<number, Routine>;
  /** The type under each domain, and any other type's own name. An enum is `anyenum`. */
  types: Map<number, string>;
  /**
   * Only those that are the equality of some ordering, as they are written in SQL. One that depends on a setting, as
   * between a date and a timestamptz, is left out: the invalidator follows joins under other settings than readers have.
   */
  equalities: Map<number, string>;
  /** Those under which different bytes can be equal. */
  looseCollations: Set<number>;
}

const baseType = (oid: string) => `(
  with recursive under as (
    select oid, typbasetype, typtype from pg_type where oid = ${oid}
    union all select t.oid, t.typbasetype, t.typtype from pg_type t join under on t.oid = under.typbasetype)
  select oid from under where typtype <> 'd')`;

export const typeName = (oid: string) =>
  `(select case when typnamespace = 'pg_catalog'::regnamespace and typname <> 'char' then 'pg_catalog.' || typname
                else format('%s.%I', typnamespace::regnamespace, typname) end from pg_type where oid = ${baseType(oid)})`;

const DESCRIBE = `select
  (select json_agg(json_build_array(c.oid::int8, json_build_object(
     'name', format('%s.%I', relnamespace::regnamespace, relname), 'kind', relkind, 'builtIn', c.oid < ${FIRST_USER_OID},
     'columns', (select coalesce(json_object_agg(attnum, json_build_object('name', attname, 'type', ${typeName('atttypid')}, 'collation', (
                   select format('%s.%I', collnamespace::regnamespace, collname) from pg_collation where oid = attcollation and collname <> 'default'))), '{}')
                 from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped))))
   from pg_class c where c.oid = any ($1)) as relations,
  (select json_agg(json_build_array(oid::int8, json_build_object(
     'oid', oid::int8, 'name', format('%s.%I', pronamespace::regnamespace, proname), 'builtIn', oid < ${FIRST_USER_OID},
     'immutable', provolatile = 'i')))
   from pg_proc where oid = any ($2)) as routines,
  (select json_agg(json_build_array(given::int8, case when (select typtype from pg_type where oid = ${baseType('given')}) = 'e'
                                                 then 'pg_catalog.anyenum' else ${typeName('given')} end))
   from unnest($3::oid[]) given) as types,
  (select json_agg(json_build_array(oid::int8, format('operator(%s.=)', oprnamespace::regnamespace)))
   from pg_operator where oid = any ($4) and oprname = '=' and oprcanmerge
     and (select proisstrict and provolatile = 'i' from pg_proc where oid = oprcode)) as equalities,
  (select json_agg(oid::int8) from pg_collation where not collisdeterministic) as "looseCollations"`;

interface Described {
  relations: [number, Relation][] | null;
  routines: [number, Routine][] | null;
  types: [number, string][] | null;
  equalities: [number, string][] | null;
  looseCollations: number[] | null;
}

/** To be called in a transaction, which may be read-only, and goes on if this rejects. Runs nothing of the query. */
export async function readQueryTree(db: Session, sql: string, catalog: Queryable = db): Promise<QueryTree> {
  const source = `select * from ${asSubquery(sql)}`;
  const wrapper = (await printedTrees(db, () => db.parse(source))).at(-1);
  const query = wrapper?.nodes('rtable')[0]?.node('subquery');
  if (!query)
    throw new SetupError(
      'PostgreSQL did not give its parse tree; connect to it with no proxy that drops notices',
    );
  return describeTree(catalog, query, source);
}

/**
 * The statements of a function in LANGUAGE sql, as the check in CREATE FUNCTION parses them, under its own `search_path`
 * if it has one. With polymorphic arguments there are none, since the types are known only in a call.
 */
export async function readBodyTrees(
  db: Session,
  { oid, source, path }: { oid: number; source: string; path: string | null },
  catalog: Queryable,
): Promise<QueryTree[]> {
  const [_validating, ...statements] = await printedTrees(db, () =>
    db.noticesOf(`select pg_catalog.set_config('check_function_bodies', 'on', true),
      ${path === null ? '' : `pg_catalog.set_config('search_path', ${literal(path)}, true),`} pg_catalog.fmgr_sql_validator(${oid})`),
  );
  return Promise.all(statements.map((statement) => describeTree(catalog, statement, source)));
}

export async function describeTree(catalog: Queryable, query: Node, source: string): Promise<QueryTree> {
  const nodes = [...nodesIn(query)];
  const numbers = (...fields: string[]) => [
    ...new Set(nodes.flatMap((node) => fields.map((field) => node.number(field))).filter(Boolean)),
  ];
  const [found] = await catalog.query<Described>(DESCRIBE, [
    numbers('relid'),
    numbers(...ROUTINE_FIELDS),
    numbers(...TYPE_FIELDS),
    numbers('opno'),
  ]);
  return {
    query,
    source,
    relations: new Map(found?.relations),
    routines: new Map(found?.routines),
    types: new Map(found?.types),
    equalities: new Map(found?.equalities),
    looseCollations: new Set(found?.looseCollations),
  };
}

/**
 * Any role may have the server print the trees of what `parse` has it parse. They go to the server's log too. Nothing
 * must be planned, since the planner runs immutable functions, and prints the trees of their bodies after ours.
 */
async function printedTrees(db: Session, parse: () => Promise<Notice[]>): Promise<Node[]> {
  await db.query(`savepoint parsing; set local client_min_messages = log;
    set local debug_pretty_print = off; set local debug_print_rewritten = on`);
  try {
    // Settings such as log_duration add notices of their own. This one's text is never translated.
    return (await parse()).flatMap(({ message, detail }) => {
      const [first] = message === 'rewritten parse tree:' && detail ? nodesIn(parseNodeTree(detail)) : [];
      return first ?? [];
    });
  } finally {
    await db.query('rollback to savepoint parsing; release savepoint parsing');
  }
}
