// What the migrations create in schema `mcd`. A schema tool may have dropped any of it.
import { literal } from './literals.js';
import { MIGRATIONS } from './sql-files.js';

export interface SchemaObject {
  kind: string;
  name: string;
  /** The migration that creates it. */
  version: number;
}

/** Only statements that start a line, which leaves out those in the bodies of functions. */
const CREATED = /^create (\w+) mcd\.(\w+)/gm;

const overloads = (count: number, ...verbs: string[]) =>
  verbs.flatMap((verb) => Array<string>(count).fill(`create function mcd.memcache_${verb}`));
const sequences = (...columns: string[]) => columns.map((column) => `create sequence mcd.${column}_seq`);

/** What loops and identity columns create, by migration. */
const IMPLIED: Record<number, string[]> = {
  1: [...overloads(3, 'set', 'add', 'replace'), ...sequences('outbox_id', 'parked_id')],
  2: [...overloads(3, 'append', 'prepend'), ...overloads(2, 'incr', 'decr')],
  4: sequences('placements_id'),
  9: sequences('refreshes_version'),
  14: sequences('catalogue_serial'),
  17: sequences('learnt_serial'),
};

/** In the order of their creation, and a function once for each of its overloads. */
export const SCHEMA_OBJECTS: SchemaObject[] = MIGRATIONS.flatMap(({ sql }, at) =>
  [...[sql, ...(IMPLIED[at + 1] ?? [])].join('\n').matchAll(CREATED)].map(([, kind = '', name = '']) => ({
    kind,
    name,
    version: at + 1,
  })),
);

/** SQL for a JSON array of the objects that the database lacks. Any role may run it, and it reads only by index. */
export const MISSING_OBJECTS = `(
  select coalesce(json_agg(json_build_object('kind', kind, 'name', name, 'version', version)), '[]')
  from json_to_recordset(${literal(JSON.stringify(SCHEMA_OBJECTS.map(withOverload)))})
    as objects (kind text, name name, version int, overload int), to_regnamespace('mcd') home
  where overload > case kind
    when 'function' then (select count(*) from pg_proc where proname = name and pronamespace = home)
    when 'type' then (select count(*) from pg_type where typname = name and typnamespace = home)
    else (select count(*) from pg_class where relname = name and relnamespace = home) end)`;

function withOverload(object: SchemaObject, at: number, all: SchemaObject[]) {
  const isSame = ({ kind, name }: SchemaObject) => kind === object.kind && name === object.name;
  return { ...object, overload: all.slice(0, at + 1).filter(isSame).length };
}

export function describeObjects(objects: SchemaObject[]): string {
  const names = [...new Set(objects.map(({ kind, name }) => `${kind} ${name}`))];
  return names.slice(0, 3).join(', ') + (names.length > 3 ? ` and ${names.length - 3} more` : '');
}
