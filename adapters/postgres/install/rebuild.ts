// Makes schema `mcd` whole again, whatever a schema tool has dropped from it. CASCADE also takes columns and
// constraints from the tables that stay, so all tables are made anew, by running every migration, and get their rows back.
// Functions and views are replaced in place, for the sake of what users have built on them.
import { type Queryable, queryRow } from '../connection/session.js';
import { textArray } from '../formats/literals.js';
import { describeObjects, SCHEMA_OBJECTS } from '../formats/schema-objects.js';
import { MIGRATIONS } from '../formats/sql-files.js';
import { distrustCall } from '../trust/distrust.js';
import { keptGrants, renewedGrants } from './grants.js';
import { lostObjects, migratedNames } from './migrations.js';
import type { Step } from './step.js';

const CAUSE = 'schema mcd has been rebuilt';

/** The migrations fill these, or they have only held for the old tables. */
const NOT_RESTORED = /^(\w*migrations|history|sealed_facts|inspected|rules)$/;

interface Relation {
  name: string;
  isView: boolean;
  /** The type of each. */
  columns: Record<string, string>;
}

const READ_RELATIONS = `
  select relname as name, relkind = 'v' as "isView",
    json_object_agg(quote_ident(attname), format_type(atttypid, atttypmod) order by attnum) as columns
  from pg_class c join pg_attribute on attrelid = c.oid and attnum > 0 and not attisdropped
  where relnamespace = 'mcd'::regnamespace and relkind in ('r', 'v') and relname = any ($1)
  group by relname, relkind order by array_position($1, relname)`;

const READ_SURVIVORS = `
  select quote_ident(current_user) as installer,
    (select proowner::regrole::text from pg_proc where pronamespace = 'mcd'::regnamespace and proname ~ $1 limit 1) as owner,
    array(select typname::text from pg_type where typnamespace = 'mcd'::regnamespace and typtype = 'e') as types`;

/** A migration may refer to a function by its name alone, which the overloads of a later one make ambiguous. */
const OVERLOADED_LATER = SCHEMA_OBJECTS.filter(({ name, version }) =>
  SCHEMA_OBJECTS.some((earlier) => earlier.name === name && earlier.version < version),
).map(({ name }) => name);

const DROP_OVERLOADED = `
  select format('drop function mcd.%I(%s);', proname, pg_get_function_identity_arguments(oid)) as sql
  from pg_proc where pronamespace = 'mcd'::regnamespace and proname = any ($1)`;

const RESTART_SEQUENCES = `do $$
declare
  counter record;
begin
  for counter in select attrelid::regclass::text as relation, attname from pg_attribute join pg_class c on c.oid = attrelid
    where relnamespace = 'mcd'::regnamespace and attidentity <> '' and relname = any (${textArray(SCHEMA_OBJECTS.map(({ name }) => name))})
  loop
    execute format('select setval(pg_get_serial_sequence(%L, %L), max(%2$I)) from %1$s', counter.relation, counter.attname);
  end loop;
end $$;
select setval('mcd.outbox_id_seq', greatest(max(id), (select max(id) from mcd.outbox))) from mcd.changes;`;

// Another history keeps readers off the cache until the invalidator has started over. The seals that stay are those
// of lookups, since a reader takes one without watch: auto on trust if it has no seal.
const DISTRUST = `update mcd.history set history = '';
delete from mcd.seals s where not exists (select from mcd.catalogue where id = s.entry);
update mcd.seals set broken = '${CAUSE}';`;

/** For when the watches and refreshes are on record again. The triggers may have had nowhere to queue their work. */
export const CATCHING_UP: Step = {
  reason: 'changes may have been missed while schema mcd was incomplete',
  sql: `select ${distrustCall({ scope: 'lookups' }, CAUSE)}, mcd.refresh_all();`,
};

/** One transaction, or no steps if nothing is lost. Nothing else can be planned until they are done. */
export async function planRebuild(db: Queryable): Promise<Step[]> {
  const lost = await lostObjects(db);
  if (lost.length === 0) return [];
  const relations = await db.query<Relation>(READ_RELATIONS, [SCHEMA_OBJECTS.map(({ name }) => name)]);
  const { installer, owner, types } = await queryRow<{
    installer: string;
    owner: string | null;
    types: string[];
  }>(db, READ_SURVIVORS, [migratedNames()]);
  const tables = relations.filter(({ isView }) => !isView);
  const saved = tables.filter(({ name }) => !NOT_RESTORED.test(name));
  // The functions run as their owner, who must own the new tables too.
  const becoming = (role: string | null) => (owner && owner !== installer ? [`set local role ${role};`] : []);

  const sql = [
    ...becoming(owner),
    ...saved.map(({ name }) => `create table mcd.saved_${name} as table mcd.${name};`),
    ...relations.filter(({ isView }) => isView).map(detaching),
    ...(tables.length > 0 ? [`drop table ${tables.map(({ name }) => `mcd.${name}`).join(', ')};`] : []),
    ...(await db.query<{ sql: string }>(DROP_OVERLOADED, [OVERLOADED_LATER])).map(({ sql }) => sql),
    ...MIGRATIONS.map((migration) => overSurvivors(migration.sql, types)),
    ...saved.map(restoring),
    RESTART_SEQUENCES,
    DISTRUST,
    ...(await keptGrants(db)),
    ...(await renewedGrants(db)),
    ...becoming(installer),
  ].join('\n');
  const common = { reason: `schema mcd has lost ${describeObjects(lost)}`, transaction: 'rebuild' };
  return [
    ...relations.map(({ name }) => ({
      ...common,
      sql: '',
      lock: { table: `mcd.${name}`, readersToo: true },
    })),
    { ...common, done: { what: 'rebuilt schema mcd' }, sql },
  ];
}

/** Leaves a view its columns, but no hold on the tables. */
function detaching({ name, columns }: Relation): string {
  const nulls = Object.entries(columns).map(([column, type]) => `null::${type} as ${column}`);
  return `create or replace view mcd.${name} as select ${nulls.join(', ')};`;
}

function overSurvivors(migration: string, types: string[]): string {
  return migration
    .replace(/create (function|view) mcd\./g, 'create or replace $1 mcd.')
    .replace(/^create sequence (mcd\.\w+)/gm, 'drop sequence if exists $1;\n$&')
    .replace(/^create type mcd\.(\w+)[\s\S]*?\);$/gm, (creating, name) =>
      types.includes(name) ? '' : creating,
    );
}

function restoring({ name, columns }: Relation): string {
  const values = Object.fromEntries(Object.keys(columns).map((column) => [column, column]));
  // The column goes with its type. Deleting a key is a safe stand-in for whatever was to be done to it.
  if (['outbox', 'parked'].includes(name))
    values.op ??= `case when key is null then 'flush' else 'delete' end::mcd.operation`;
  const filling =
    name === 'link'
      ? `perform mcd.set_link(url, mcd.as_text(password), timeout) from mcd.saved_link, pg_extension where extname = 'dblink'`
      : `insert into mcd.${name} (${Object.keys(values)}) overriding system value select ${Object.values(values)} from mcd.saved_${name}`;
  // Rows that belong to those of a lost table go too.
  return `do $$ begin ${filling}; exception when foreign_key_violation then null; end $$;\ndrop table mcd.saved_${name};`;
}
