// Compares the triggers that `watch` calls for with those that the database has.

import { createHash } from 'node:crypto';
import type { Watch } from '../../../src/config/schema.js';
import type { Source as RefreshSource } from '../../../src/refresh/targets.js';
import type { AutoPlan } from '../analysis/auto-plan.js';
import { describeTable, type Table } from '../analysis/tables.js';
import { type Queryable, queryRow } from '../connection/session.js';
import type { Step } from './step.js';
import {
  type TableWatches,
  type TriggerFunction,
  type TriggerKind,
  triggerFunctions,
} from './triggers/function.js';

/** As in pg_trigger.tgenabled: in ordinary sessions, under logical replication, or always. */
const ENABLE = { O: 'enable', R: 'enable replica', A: 'enable always' };

interface WantedTrigger {
  kind: TriggerKind;
  table: string;
  name: string;
  event: string;
  scope: string;
  fires: keyof typeof ENABLE;
}

interface InstalledTrigger {
  table: string;
  name: string;
  fires: string;
  /** A partition's copy of its parent's trigger, which comes and goes with that. */
  cloned: boolean;
}

interface InstalledFunction extends Omit<TriggerFunction, 'statements'> {
  name: string;
  /** Whether anyone but its owner may execute it. */
  shared: boolean;
}

const OUR_FUNCTIONS = `pg_proc p where p.pronamespace = to_regnamespace('mcd') and p.proname ~ '^watch_.*_[0-9a-f]{8}_[a-z]+$'`;

export interface WatchedTable extends TableWatches {
  /** What the names of its triggers have in common. */
  tag: string;
  /** The columns that its triggers name. */
  keyColumns: string[];
  /** Whether the plan changes one of its triggers. */
  touched: boolean;
  /** Whether its triggers are there now, and queue the keys that they should. */
  wasWorking: boolean;
}

/** The functions of a table that `wasMigrated` are made anew, since sessions may hold plans for its old columns. */
export async function planTriggers(
  db: Queryable,
  watched: TableWatches[],
  wasMigrated = (_table: string) => false,
): Promise<{ steps: Step[]; tables: WatchedTable[] }> {
  const { encoding } = await queryRow<{ encoding: string }>(db, 'select getdatabaseencoding() as encoding');
  const functions = await db.query<InstalledFunction>(
    `select proname as name, prosrc as body, coalesce(proconfig, '{}') as settings,
            proacl is null or exists (select from aclexplode(proacl) where grantee <> proowner) as shared
     from ${OUR_FUNCTIONS}`,
  );
  const installed = await db.query<InstalledTrigger>(
    `select format('%s.%I', relnamespace::regnamespace, relname) as table, quote_ident(tgname) as name,
            tgenabled as fires, tgparentid <> 0 as cloned
     from pg_trigger join pg_class c on c.oid = tgrelid where tgfoid in (select p.oid from ${OUR_FUNCTIONS})
     order by 1, 2`,
  );

  const steps: Step[] = [];
  const tables: WatchedTable[] = [];
  const wantedFunctions = new Set<string>();
  const wantedTriggers = new Set<string>();
  for (const tableWatches of watched) {
    const { table } = tableWatches;
    // Names follow from the table's name alone, so that the SQL of a dry run fits any copy of the database.
    const tag = createHash('sha256').update(table.name).digest('hex').slice(0, 8);
    const stem = `watch_${table.bareName.toLowerCase().replace(/\W/g, '_').slice(0, 36)}_${tag}`;
    const { functions: wanted, columns: keyColumns } = triggerFunctions(tableWatches, encoding);
    const before = steps.length;
    let wasWorking = true;
    for (const trigger of triggersFor(table, tag)) {
      const name = `${stem}_${trigger.kind}`;
      const current = functions.find((candidate) => candidate.name === name);
      if (!wantedFunctions.has(name))
        steps.push(...ensureFunction(name, trigger, wanted[trigger.kind], current, wasMigrated(table.name)));
      wantedFunctions.add(name);
      wantedTriggers.add(`${trigger.name} on ${trigger.table}`);
      const mending = ensureTrigger(trigger, name, installed);
      steps.push(...mending);
      wasWorking &&=
        mending.length === 0 &&
        wanted[trigger.kind].statements.every((statement) => current?.body.includes(statement));
    }
    const touched = steps.slice(before).some(({ lock }) => lock);
    tables.push({ ...tableWatches, tag, keyColumns, touched, wasWorking });
  }

  const surplusTriggers = installed
    .filter(({ name, table, cloned }) => !cloned && !wantedTriggers.has(`${name} on ${table}`))
    .map(({ name, table }) => ({
      reason: `trigger ${name} on ${table} is no longer needed`,
      done: { what: 'removed triggers', name: table },
      sql: `drop trigger ${name} on ${table};`,
      lock: { table, readersToo: true },
    }));
  const surplusFunctions = functions
    .filter(({ name }) => !wantedFunctions.has(name))
    .map(({ name }) => ({
      reason: `function mcd.${name} is no longer needed`,
      done: { what: 'removed unused trigger functions' },
      sql: `drop function mcd.${name}();`,
    }));
  return { steps: [...surplusTriggers, ...surplusFunctions, ...steps], tables };
}

export async function groupByTable(
  db: Queryable,
  watches: Watch[],
  plans: AutoPlan[] = [],
  sources: RefreshSource[] = [],
): Promise<TableWatches[]> {
  const groups = new Map<string, TableWatches>();
  const groupOf = async (written: string) => {
    const table = groups.get(written)?.table ?? (await describeTable(db, written));
    const group = groups.get(table.name) ?? { table, watches: [], autoWatches: [], refreshes: [] };
    groups.set(table.name, group);
    return group;
  };
  for (const watch of watches) (await groupOf(watch.table)).watches.push(watch);
  for (const { lookup, dependencies: all } of plans) {
    for (const name of new Set(all.map(({ table }) => table)))
      (await groupOf(name)).autoWatches.push({
        pattern: lookup.key,
        dependencies: all.filter(({ table }) => table === name),
      });
  }
  for (const source of sources) (await groupOf(source.table)).refreshes.push(source);
  return [...groups.values()];
}

/**
 * Statement triggers are several times cheaper for bulk writes, but they fire only for the table that a statement
 * names, and not under logical replication. So partitions, inheritance and replication get a row trigger.
 */
function triggersFor(table: Table, tag: string): WantedTrigger[] {
  const trigger = (
    kind: TriggerKind,
    event: string,
    scope: string,
    fires: WantedTrigger['fires'],
    on = table.name,
  ) => ({
    kind,
    table: on,
    name: `mcd_${tag}_${kind}`,
    event,
    scope,
    fires,
  });
  const row = (fires: 'A' | 'R', on?: string) =>
    trigger('row', 'after insert or update or delete', 'for each row', fires, on);
  const statement = (operation: TriggerKind, rows: string) =>
    trigger(operation, `after ${operation}`, `referencing ${rows} for each statement`, 'O');

  const family = [table.name, ...table.descendants];
  const truncates = family.map((on) => trigger('truncate', 'before truncate', 'for each statement', 'A', on));
  if (table.partitioned) return [row('A'), ...truncates];
  if (table.hasParent || family.length > 1) return [...family.map((on) => row('A', on)), ...truncates];
  return [
    statement('insert', 'new table as new_rows'),
    statement('update', 'old table as old_rows new table as new_rows'),
    statement('delete', 'old table as old_rows'),
    row('R'),
    ...truncates,
  ];
}

function ensureTrigger(wanted: WantedTrigger, functionName: string, installed: InstalledTrigger[]): Step[] {
  const { table, name, event, scope, fires } = wanted;
  const enable = (on: string) => `alter table ${on} ${ENABLE[fires]} trigger ${name};`;
  const copies = installed.filter((found) => found.name === name && (found.table === table || found.cloned));
  if (!copies.some((found) => found.table === table)) {
    const create = `create trigger ${name} ${event} on ${table}\n  ${scope} execute function mcd.${functionName}();`;
    // Enabling takes the table's owner even where it changes nothing, so a role that could not drop it fails now.
    return [
      {
        reason: `trigger ${name} on ${table} is missing`,
        done: { what: 'added triggers', name: table },
        sql: `${create}\n${enable(table)}`,
        lock: { table },
      },
    ];
  }
  return copies
    .filter((found) => found.fires !== fires)
    .map((found) => ({
      reason: `trigger ${name} on ${found.table} is disabled`,
      done: { what: 'enabled triggers', name: found.table },
      sql: enable(found.table),
      lock: { table },
    }));
}

/** It runs as its owner, so writers need no grant, and nobody else may have one. */
function ensureFunction(
  name: string,
  { kind, table }: WantedTrigger,
  wanted: TriggerFunction,
  current: InstalledFunction | undefined,
  renew: boolean,
): Step[] {
  const label = `the ${kind} function of ${table}`;
  const makePrivate = `select mcd.make_private('mcd.${name}()');`;
  if (
    !renew &&
    current?.body === wanted.body &&
    asInCatalog(current.settings) === asInCatalog(wanted.settings)
  )
    return current.shared
      ? [
          {
            reason: `${label} is granted to other roles`,
            done: { what: 'made trigger functions private', name: table },
            sql: makePrivate,
          },
        ]
      : [];

  const { body, settings } = wanted;
  let quote = '$mcd$';
  while (body.includes(quote)) quote = `$_${quote.slice(1)}`;
  const sql = `create or replace function mcd.${name}() returns trigger
language plpgsql security definer${settings.map((setting) => ` set ${setting}`).join('')} as ${quote}${body}${quote};
${makePrivate}`;
  // An open transaction has queued the old function's keys. It must commit before anyone caches the new ones.
  return [
    {
      reason: `${label} is ${current ? 'outdated' : 'missing'}`,
      done: { what: current ? 'updated triggers' : 'added triggers', name: table },
      sql,
      lock: { table },
    },
  ];
}

/** The catalog keeps settings without our spaces and quotes. */
function asInCatalog(settings: string[]): string {
  return settings.join().replace(/[ ']/g, '');
}
