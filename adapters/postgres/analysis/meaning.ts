// What the names in a query resolve to. It is given by names and not by numbers, so that it is the same in any copy
// of the database.
import type { Queryable } from '../connection/session.js';
import type { Node } from './node-tree.js';
import { FIRST_USER_OID, ROUTINE_FIELDS } from './query-tree.js';

/** For each catalog, the fields of a parse tree that refer to its rows. */
const FIELDS = {
  pg_class: ['relid'],
  pg_proc: ROUTINE_FIELDS,
  pg_type: [
    'vartype',
    'paramtype',
    'resulttype',
    'consttype',
    'funcresulttype',
    'array_typeid',
    'row_typeid',
  ],
  pg_operator: ['opno', 'eqop', 'sortop'],
  pg_collation: ['inputcollid', 'collOid', 'collation'],
};

/** The types of constants that are themselves names, such as `'english'::regconfig`. */
const NAMING_TYPES: Record<number, string> = { 2205: 'pg_class', 3734: 'pg_ts_config', 3769: 'pg_ts_dict' };

const IDENTIFY = `
  select distinct o.type || ' ' || o.identity as name
  from unnest($1::text[], $2::oid[]) named (catalog, oid), pg_identify_object(('pg_catalog.' || catalog)::regclass, oid, 0) o`;

export type CatalogObject = [catalog: string, oid: number];

/** Every object of a user's or an extension's that the nodes name. */
export function objectsIn(nodes: Node[]): CatalogObject[] {
  const named = new Map<string, CatalogObject>();
  const note = (catalog: string | undefined, oid: number) => {
    if (catalog && oid >= FIRST_USER_OID) named.set(`${catalog} ${oid}`, [catalog, oid]);
  };
  for (const node of nodes) {
    for (const [catalog, fields] of Object.entries(FIELDS))
      for (const field of fields) note(catalog, node.number(field));
    if (node.datum.length >= 4)
      note(NAMING_TYPES[node.number('consttype')], Buffer.from(node.datum).readUInt32LE());
  }
  return [...named.values()];
}

/** Sorted. */
export async function namesOf(db: Queryable, objects: CatalogObject[]): Promise<string[]> {
  const found = await db.query<{ name: string | null }>(
    IDENTIFY,
    [0, 1].map((at) => objects.map((pair) => pair[at])),
  );
  return found.flatMap(({ name }) => name ?? []).sort();
}
