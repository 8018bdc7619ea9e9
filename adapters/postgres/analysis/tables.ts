import { SetupError } from '../../../src/common/errors.js';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import { suggestion } from '../../../src/common/suggestion.js';
import type { Watch } from '../../../src/config/schema.js';
import { isFault } from '../connection/faults.js';
import type { Queryable } from '../connection/session.js';
import { PLAIN_TYPES } from '../formats/key-style.js';
import { typeName } from './query-tree.js';

export interface Column {
  name: string;
  type: string;
  /** For a domain, the type under it. */
  baseType: string;
  /** Whether its text depends on settings such as TimeZone. True for any type not known to be plain. */
  styled: boolean;
  /** For a virtual generated column, which a trigger has to compute: its expression, and the columns in that. */
  virtual: { expression: string; type: string; inputs: string[] } | null;
}

export interface Table {
  /** Qualified and quoted, as are all names here. */
  name: string;
  bareName: string;
  columns: Column[];
  partitioned: boolean;
  /** Whether it is a partition, or inherits. */
  hasParent: boolean;
  descendants: string[];
  /** Itself and its descendants, less those that are partitioned and so hold no rows. */
  leaves: string[];
  /** Whether this role may change its triggers. */
  owned: boolean;
}

// Such an expression can hold only built-in functions and types.
const VIRTUAL = `
  select json_build_object('expression', pg_get_expr(adbin, adrelid), 'type', format_type(a.atttypid, a.atttypmod), 'inputs', array(
    select attname from pg_depend join pg_attribute on (attrelid, attnum) = (refobjid, refobjsubid)
    where (classid, objid, refobjid) = ('pg_attrdef'::regclass, d.oid, adrelid) and attnum <> adnum order by attnum))
  from pg_attrdef d where (adrelid, adnum) = (a.attrelid, a.attnum)`;

const DESCRIBE = `
  with recursive family (oid) as (
    select inhrelid from pg_inherits where inhparent = $1
    union select inhrelid from pg_inherits join family on inhparent = family.oid
  )
  select format('%s.%I', relnamespace::regnamespace, relname) as name,
         relname as "bareName",
         relkind = 'p' as partitioned,
         exists (select from pg_inherits where inhrelid = c.oid) as "hasParent",
         array(select format('%s.%I', relnamespace::regnamespace, relname)
               from pg_class join family using (oid) where relkind in ('r', 'p') order by 1) as descendants,
         array(select format('%s.%I', relnamespace::regnamespace, relname)
               from pg_class where oid = any (c.oid || array(table family)) and relkind = 'r' order by 1) as leaves,
         pg_has_role(relowner, 'usage') as owned,
         (select coalesce(json_agg(json_build_object('name', attname, 'baseType', ${typeName('atttypid')}, 'type', (
   select format('%s.%I', typnamespace::regnamespace, typname) from pg_type where oid = atttypid), 'styled',
                                                     atttypid <> all (${PLAIN_TYPES}) or attgenerated = 'v',
                                                     'virtual', case when attgenerated = 'v' then (${VIRTUAL}) end) order by attnum), '[]')
          from pg_attribute a where attrelid = c.oid and attnum > 0 and not attisdropped) as columns
  from pg_class c where oid = $1 and relkind in ('r', 'p')`;

/** Finds a table by the rules of SQL or, failing that, by its exact name without quotes. */
export async function describeTable(db: Queryable, written: string): Promise<Table> {
  const oid = (await findBySqlRules(db, written)) ?? (await findByExactName(db, written));
  if (oid === undefined) throw new SetupError(`watch: table ${written} does not exist`);
  const [table] = await db.query<Table>(DESCRIBE, [oid]);
  if (!table) throw new SetupError(`watch: ${written} is not a table; for a view, watch the tables under it`);
  await refuseHypertable(db, table.name);
  return table;
}

/** TimescaleDB forbids some of our triggers on its chunks, and fires none when it drops or compresses one. */
export async function refuseHypertable(db: Queryable, name: string): Promise<void> {
  const [timescale] = await db.query(`select from pg_class
    where relname = 'hypertable' and relnamespace = to_regnamespace('_timescaledb_catalog') and has_schema_privilege(relnamespace, 'usage')`);
  if (!timescale) return;
  const [found] = await db.query(
    `select from _timescaledb_catalog.hypertable where format('%I.%I', schema_name, table_name) = $1`,
    [name],
  );
  if (found)
    throw new SetupError(
      `watch: ${name} is a TimescaleDB hypertable, whose chunks can change with no trigger firing; keep the rows that you need in an ordinary table, or leave it unwatched and rely on a ttl`,
    );
}

async function findBySqlRules(db: Queryable, written: string): Promise<number | undefined> {
  // Before PostgreSQL 16, to_regclass raises an error for a name that is not valid SQL.
  if (!/^(("([^"]|"")+"|[^\s".]+)(\.|$)){1,2}$/.test(written) || written.endsWith('.')) return undefined;
  try {
    const [row] = await db.query<{ oid: number | null }>('select to_regclass($1)::oid as oid', [written]);
    return row?.oid ?? undefined;
  } catch (error) {
    if (!isFault(error, 'denied')) throw error;
    throw new SetupError(`watch: this role may not use the schema of ${written}`);
  }
}

async function findByExactName(db: Queryable, written: string): Promise<number | undefined> {
  const [row] = await db.query<{ oid: number }>(
    `select c.oid from pg_class c join pg_namespace n on n.oid = relnamespace
     where nspname || '.' || relname = $1 or (relname = $1 and pg_table_is_visible(c.oid))`,
    [written],
  );
  return row?.oid;
}

/** Takes `"Name"`, the exact name, or the name as SQL would fold it. */
export function columnNamed(table: Table, written: string): Column | undefined {
  const quoted = /^"(.+)"$/s.exec(written)?.[1]?.replaceAll('""', '"');
  const names = quoted ? [quoted] : [written, written.trim().toLowerCase()];
  return names.flatMap((name) => table.columns.find((column) => column.name === name) ?? [])[0];
}

export function findColumn(table: Table, written: string): Column {
  const column = columnNamed(table, written);
  if (column) return column;
  const names = table.columns.map(({ name }) => name);
  throw new SetupError(`watch: table ${table.name} has no column ${written}; ${suggestion(written, names)}`);
}

/** The columns that a watch names, as they are written. */
export function namedColumns({ keys, columns = [] }: Watch): string[] {
  return [...keys.flatMap((key) => parseKeyTemplate(key).names), ...columns];
}
