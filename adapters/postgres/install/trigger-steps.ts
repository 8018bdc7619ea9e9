// Compares the triggers that a table should have with those that it has.
import { createHash } from 'node:crypto';
import type { Table } from '../analysis/tables.js';
import type { Queryable } from '../connection/session.js';
import type { Step } from './step.js';
import type { TriggerFunction, TriggerKind } from './triggers/sql-pieces.js';

/** As in pg_trigger.tgenabled: in ordinary sessions, under logical replication, or always. */
const ENABLE = { O: 'enable', R: 'enable replica', A: 'enable always' };

/** `watch` triggers queue keys, and `rows` triggers record changed rows. A table may have a set of each. */
export type Purpose = 'watch' | 'rows';

export const FUNCTION_NAMES = '^(watch|rows)_.*_([0-9a-f]{8})_[a-z]+$';

export interface TriggerSet {
  purpose: Purpose;
  table: Table;
  functions: Record<TriggerKind, TriggerFunction>;
  /** Its functions are then made anew even if they are right, since sessions may hold plans for its old columns. */
  wasMigrated: boolean;
}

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

/** What the database has of one set. */
export interface InstalledSet {
  purpose: Purpose;
  tag: string;
  functions: InstalledFunction[];
  triggers: InstalledTrigger[];
}

/** What the names of a set have in common. It follows from the table's name alone, so that a script fits any copy of the database. */
export function tagOf(purpose: Purpose, table: string): string {
  return createHash('sha256')
    .update(purpose === 'watch' ? table : `${purpose} ${table}`)
    .digest('hex')
    .slice(0, 8);
}

const READ_SETS = `
  with ours as (
    select p.*, parts[1] as purpose, parts[2] as tag from pg_proc p, regexp_match(proname, '${FUNCTION_NAMES}') parts
    where pronamespace = to_regnamespace('mcd') and strpos(proname, coalesce($1, '')) > 0 and parts[2] = coalesce($1, parts[2])),
  triggers as (
    select tag, json_agg(json_build_object('table', format('%s.%I', relnamespace::regnamespace, relname),
      'name', quote_ident(tgname), 'fires', tgenabled, 'cloned', tgparentid <> 0) order by relname, tgname) as triggers
    from pg_trigger join pg_class c on c.oid = tgrelid join ours on ours.oid = tgfoid group by tag)
  select purpose, tag, functions, coalesce(triggers, '[]') as triggers from (
    select purpose, tag, json_agg(json_build_object('name', proname, 'body', prosrc, 'settings', coalesce(proconfig, '{}'),
      'shared', proacl is null or exists (select from aclexplode(proacl) where grantee <> proowner)) order by proname) as functions
    from ours group by purpose, tag) sets left join triggers using (tag) order by tag`;

/** By their tags: all of them, or the one that is asked for. */
export async function readInstalledSets(db: Queryable, tag?: string): Promise<Map<string, InstalledSet>> {
  return new Map((await db.query<InstalledSet>(READ_SETS, [tag])).map((set) => [set.tag, set]));
}

/** The tags of the sets that have a trigger where their seal knows of none, or a function with no trigger. */
export async function readUntidyTags(db: Queryable): Promise<Set<string>> {
  const rows = await db.query<{ tag: string }>(
    `select distinct parts[2] as tag
     from pg_proc p cross join regexp_match(proname, '${FUNCTION_NAMES}') parts left join pg_trigger on tgfoid = p.oid
     where pronamespace = 'mcd'::regnamespace and parts is not null and not exists (
       select from mcd.sealed_facts where topic = 'triggers ' || parts[2] and item = tgrelid || ' ' || tgname)`,
  );
  return new Set(rows.map(({ tag }) => tag));
}

/** Each table's triggers go in a transaction of their own, so that no writer can deadlock with it. */
export function planRemoval({ triggers, functions }: Pick<InstalledSet, 'triggers' | 'functions'>): Step[] {
  return [
    ...triggers
      .filter(({ cloned }) => !cloned)
      .map(({ name, table }) => ({
        reason: `trigger ${name} on ${table} is no longer needed`,
        done: { what: 'removed triggers', name: table },
        sql: `drop trigger if exists ${name} on ${table};`,
        transaction: `removing from ${table}`,
        lock: { table, readersToo: true },
      })),
    ...functions.map(({ name }) => ({
      reason: `function mcd.${name} is no longer needed`,
      done: { what: 'removed unused trigger functions' },
      sql: `drop function mcd.${name}();`,
    })),
  ];
}

export interface TriggerPlan {
  /** Those on partitions and children, and whatever else leaves the functions in use as they are. */
  preparing: Step[];
  /** Those on the table itself, which must commit with its seal. */
  own: Step[];
  /** Those on tables that have been detached or swapped out. Such triggers only clear too much, so nothing waits for this. */
  tidying: Step[];
  /** The functions in use that get another body. */
  replaced: { from: string; to: string }[];
  /** Whether a trigger comes, goes or is enabled, other than by `tidying`. */
  changesTriggers: boolean;
  /** Whether one of them has been turned off. */
  wasDisabled: boolean;
  /** Whether the triggers are there now, and queue the keys that they should. */
  wasWorking: boolean;
}

export function planTriggers(set: TriggerSet, installed: InstalledSet | undefined): TriggerPlan {
  const { purpose, table } = set;
  const { functions = [], triggers: everywhere = [] } = installed ?? {};
  const family = new Set([table.name, ...table.descendants]);
  const triggers = everywhere.filter((trigger) => family.has(trigger.table));
  const tag = tagOf(purpose, table.name);
  const nameOf = (kind: TriggerKind) =>
    `${purpose}_${table.bareName.toLowerCase().replace(/\W/g, '_').slice(0, 36)}_${tag}_${kind}`;
  const wanted = triggersFor(set, tag);
  const kinds = [...new Set(wanted.map(({ kind }) => kind))];
  const placeOf = (trigger: { name: string; table: string }) => `${trigger.name} on ${trigger.table}`;
  const [wantedPlaces, found] = [
    new Set(wanted.map(placeOf)),
    new Map(triggers.map((each) => [placeOf(each), each])),
  ];

  const surplus = triggers.filter((trigger) => !trigger.cloned && !wantedPlaces.has(placeOf(trigger)));
  const plan: TriggerPlan = {
    preparing: planRemoval({ triggers: surplus, functions: [] }),
    tidying: planRemoval({
      triggers: everywhere.filter((trigger) => !family.has(trigger.table)),
      functions: functions.filter(({ name }) => !kinds.some((kind) => nameOf(kind) === name)),
    }),
    own: [],
    replaced: [],
    changesTriggers: surplus.length > 0,
    wasDisabled: false,
    wasWorking: true,
  };

  const replacing: Step[] = [];
  for (const kind of kinds) {
    const [current, { body, statements }] = [
      functions.find(({ name }) => name === nameOf(kind)),
      set.functions[kind],
    ];
    const steps = ensureFunction(nameOf(kind), set, kind, current);
    const isReplaced = current !== undefined && steps.some(({ lock }) => lock);
    if (isReplaced) plan.replaced.push({ from: current.body, to: body });
    (isReplaced ? replacing : plan.preparing).push(...steps);
    plan.wasWorking &&= statements.every((statement) => current?.body.includes(statement));
  }

  const clones = triggers.filter(({ cloned }) => cloned);
  for (const trigger of wanted) {
    const present = found.get(placeOf(trigger));
    const copies = present ? [present, ...(trigger.kind === 'row' ? clones : [])] : [];
    const off = [...new Set(copies)].filter(({ fires }) => fires !== trigger.fires);
    const steps = present
      ? off.map((copy) => enabling(trigger, copy.table))
      : [creating(trigger, nameOf(trigger.kind))];
    for (const step of steps) {
      const on = step.lock.table;
      if (on === table.name) plan.own.push(step);
      else plan.preparing.push({ ...step, transaction: `adding to ${on}` });
      plan.changesTriggers = true;
      plan.wasWorking = false;
    }
    plan.wasDisabled ||= off.some(({ fires }) => fires === 'D' || (fires === 'R' && trigger.fires === 'O'));
  }
  // Last, because doctor shows only the first few reasons, and a missing or disabled trigger is the graver one.
  plan.own.push(...replacing);
  return plan;
}

/**
 * Statement triggers are several times cheaper for bulk writes, but they fire only for the table that a statement
 * names, and not under logical replication. So partitions, inheritance and replication get a row trigger.
 */
function triggersFor({ purpose, table }: TriggerSet, tag: string): WantedTrigger[] {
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
  const truncate = (on: string) => trigger('truncate', 'before truncate', 'for each statement', 'A', on);
  const statement = (operation: TriggerKind, rows: string) =>
    trigger(operation, `after ${operation}`, `referencing ${rows} for each statement`, 'O');

  // A trigger on the parent reaches new partitions at once, which other clients of a watch's keys need. But it locks them all.
  if (table.partitioned && purpose === 'watch')
    return [row('A'), ...[table.name, ...table.descendants].map(truncate)];
  if (table.partitioned || table.hasParent || table.descendants.length > 0)
    return table.leaves.flatMap((on) => [row('A', on), truncate(on)]);
  return [
    statement('insert', 'new table as new_rows'),
    statement('update', 'old table as old_rows new table as new_rows'),
    statement('delete', 'old table as old_rows'),
    row('R'),
    truncate(table.name),
  ];
}

function enabling({ name, fires }: WantedTrigger, table: string) {
  return {
    reason: `trigger ${name} on ${table} is disabled`,
    done: { what: 'enabled triggers', name: table },
    sql: `alter table ${table} ${ENABLE[fires]} trigger ${name};`,
    lock: { table },
  };
}

function creating(trigger: WantedTrigger, functionName: string) {
  const { table, name, event, scope } = trigger;
  return {
    reason: `trigger ${name} on ${table} is missing`,
    done: { what: 'added triggers', name: table },
    // Enabling takes the table's owner even where it changes nothing, so a role that could not drop it fails now.
    sql: `create trigger ${name} ${event} on ${table}\n  ${scope} execute function mcd.${functionName}();\n${enabling(trigger, table).sql}`,
    lock: { table },
  };
}

/** It runs as its owner, so writers need no grant, and nobody else may have one. */
function ensureFunction(
  name: string,
  { purpose, table, functions, wasMigrated }: TriggerSet,
  kind: TriggerKind,
  current: InstalledFunction | undefined,
): Step[] {
  const { body, settings } = functions[kind];
  const label = `the ${kind} function of ${table.name}`;
  const makePrivate = `select mcd.make_private('mcd.${name}()');`;
  const isRight = current?.body === body && asInCatalog(current.settings) === asInCatalog(settings);
  if (isRight && !wasMigrated) {
    const done = { what: 'made trigger functions private', name: table.name };
    return current.shared ? [{ reason: `${label} is granted to other roles`, done, sql: makePrivate }] : [];
  }

  let quote = '$mcd$';
  while (body.includes(quote)) quote = `$_${quote.slice(1)}`;
  return [
    {
      reason: `${label} is ${current ? 'outdated' : 'missing'}`,
      done: { what: current ? 'updated triggers' : 'added triggers', name: table.name },
      sql: `create or replace function mcd.${name}() returns trigger
language plpgsql security definer${settings.map((setting) => ` set ${setting}`).join('')} as ${quote}${body}${quote};
${makePrivate}`,
      // An open transaction has run the old function. It must end before anyone caches what only the new one covers.
      lock: current && !isRight ? { table: table.name, onlyInScript: purpose === 'rows' } : undefined,
    },
  ];
}

/** The catalog keeps settings without our spaces and quotes. */
function asInCatalog(settings: string[]): string {
  return settings.join().replace(/[ ']/g, '');
}
