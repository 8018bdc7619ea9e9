// Makes the triggers and the seals of tables match the catalogue.
import { createHash } from 'node:crypto';
import { patternsOf } from '../../../src/trust/key-patterns.js';
import { columnNamed, describeTable, namedColumns, type Table } from '../analysis/tables.js';
import { planEndOfOldLookups } from '../compat/old-lookups.js';
import { ignoring } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { type CatalogueEntry, type LookupEntry, ofKind } from '../formats/catalogue.js';
import { literal, textArray } from '../formats/literals.js';
import { sourceDefinition } from '../formats/refresh-keys.js';
import { rowsSubject, tableSubject, versionSubject } from '../formats/seal-names.js';
import { distrustCall } from '../trust/distrust.js';
import { carryingOver, refreshingAll } from './refresh-steps.js';
import { retiring, type Seals, sealing, sweeping, unsealing } from './seals.js';
import type { Step } from './step.js';
import {
  type InstalledSet,
  planRemoval,
  planTriggers,
  readInstalledSets,
  type TriggerPlan,
  type TriggerSet,
  tagOf,
} from './trigger-steps.js';
import { changeFunctions } from './triggers/change-functions.js';
import { keyFunctions } from './triggers/key-functions.js';

export interface TableWork {
  /** The catalogue, as it will be. */
  entries: CatalogueEntry[];
  seals: Seals;
  /** The tables to see to. The others are left as they are, whatever their state. */
  tables: Set<string>;
  /** Whether the watches of an earlier release, which the catalogue lacks, are the installer's to remove. */
  ownsOldWatches: boolean;
  /** False for a first install, before which nothing was promised. */
  hasPast: boolean;
}

export interface TablePlan {
  name: string;
  steps: Step[];
  /** Why it is not for the repair to do. */
  needsOperator?: string;
}

const TABLE_TOPICS = ['identity', 'partitions', 'crashes', 'files', 'rewrite'];

export async function planTables(db: Queryable, work: TableWork): Promise<TablePlan[]> {
  const { entries, seals, tables, ownsOldWatches } = work;
  const { encoding } = await queryRow<{ encoding: string }>(db, 'select getdatabaseencoding() as encoding');
  const installed = await readInstalledSets(db);
  const byTable = new Map<string, CatalogueEntry[]>();
  for (const entry of entries)
    for (const name of entry.tables) byTable.set(name, [...(byTable.get(name) ?? []), entry]);
  const isRecorded = (name: string) => byTable.get(name)?.some(({ kind }) => kind === 'lookup');
  const isWatched = (name: string) => byTable.get(name)?.some(({ kind }) => kind !== 'lookup');

  const sealed = (start: string) =>
    [...seals.keys()].flatMap((subject) => (subject.startsWith(start) ? subject.slice(start.length) : []));
  const stayWatched = sealed(tableSubject('')).filter(
    (name) => isWatched(name) || !(ownsOldWatches || tables.has(name)),
  );
  const unsealed = [
    ...sealed(tableSubject(''))
      .filter((name) => !stayWatched.includes(name))
      .map(tableSubject),
    ...sealed(rowsSubject(''))
      .filter((name) => !isRecorded(name))
      .map(rowsSubject),
  ];
  const needed = new Set([
    ...[...stayWatched, ...[...byTable.keys()].filter(isWatched)].map((name) => tagOf('watch', name)),
    ...[...byTable.keys()].filter(isRecorded).map((name) => tagOf('rows', name)),
  ]);
  const surplus = [...installed.values()].filter(({ tag }) => !needed.has(tag));

  const plans: TablePlan[] = [];
  for (const name of tables) {
    const concerned = byTable.get(name);
    // A table that is gone keeps its broken seal, which says so.
    const table = concerned && (await describeTable(db, name).catch(ignoring('setup')));
    if (!concerned || !table) continue;
    const context = { ...work, table, entries: concerned, encoding, installed };
    if (isWatched(name)) plans.push(planWatch(context));
    if (isRecorded(name)) plans.push(planRows(context));
  }

  const changing = [...surplus, ...[...tables].flatMap((name) => installed.get(tagOf('watch', name)) ?? [])];
  const removing = [
    ...(await planEndOfOldLookups(
      db,
      changing.flatMap(({ functions }) => functions),
    )),
    ...unsealed.map((subject) => ({
      reason: `table ${subject.replace(/^\w+ /, '')} is no longer watched`,
      done: { what: 'stopped watching', name: subject.replace(/^\w+/, 'table') },
      sql: unsealing(subject),
    })),
    ...surplus.flatMap(planRemoval),
  ];
  return [{ name: 'what is no longer watched', steps: removing }, ...plans].filter(
    ({ steps }) => steps.length > 0,
  );
}

interface TableContext extends TableWork {
  table: Table;
  encoding: string;
  installed: Map<string, InstalledSet>;
}

/** Hand-written watches and refreshes. One that names a column that is gone is left out, and its readers are told so. */
function planWatch({ table, entries, seals, encoding, installed, hasPast }: TableContext): TablePlan {
  const hasColumns = (names: string[]) => names.every((name) => columnNamed(table, name));
  const byHand = ofKind(entries, 'watch').filter(({ written }) => hasColumns(namedColumns(written)));
  const watches = byHand.map(({ written }) => written);
  const sources = ofKind(entries, 'refresh').map(({ written }) => written.source);
  const refreshes = [...new Map(sources.map((source) => [source.id, source])).values()].filter(
    ({ keyColumns, columns = [] }) => hasColumns([...keyColumns, ...columns]),
  );
  const { functions, columns } = keyFunctions({ table, watches, refreshes }, encoding);
  const subject = tableSubject(table.name);
  const seal = seals.get(subject);
  const set: TriggerSet = { purpose: 'watch', table, functions, wasMigrated: Boolean(seal?.cause) };
  const tag = tagOf('watch', table.name);
  const triggers = planTriggers(set, installed.get(tag));

  const watched = [...new Set(byHand.flatMap(({ definitions }) => definitions))].sort();
  const definitions = [...watched, ...refreshes.map(({ id }) => sourceDefinition(id)).sort()];
  const isChanged = triggers.changesTriggers || triggers.replaced.length > 0;
  if (seal && !seal.cause && !isChanged && seal.definitions.join() === definitions.join())
    return inOrder(set, triggers, []);

  const patterns = patternsOf({ watch: watches });
  const topics = [...TABLE_TOPICS, `triggers ${tag}`, ...columns.map((name) => `column ${name}`)];
  // While a column is away, the triggers queue no keys for a hand-written watch, so even a moment counts.
  if (watches.length > 0) topics.push(...columns.map((name) => `key column ${name}`));
  const reason =
    seal?.cause ?? `the watch of ${table.name} is ${seal ? 'not as it was installed' : 'not recorded'}`;
  const missedChanges = seal
    ? seal.cause !== null || watched.some((definition) => !seal.definitions.includes(definition))
    : hasPast && !triggers.wasWorking;
  const sql = [sealing(subject, patterns, definitions, { [table.name]: topics })];
  if (missedChanges && patterns.length > 0) sql.push(sweeping(reason, patterns, 0));
  if (seal?.cause && refreshes.length > 0) sql.push(`${refreshingAll(refreshes)};`);
  else if (seal) sql.push(...carryingOver(seal.definitions, refreshes));
  const done = { what: seal ? 'renewed watches' : 'started watching', name: table.name };
  const resealing: Step = { reason, done, sql: sql.join('\n'), stillFits: triggersFit(set) };

  // The seal may break between this plan and the new seal, which must not hide that.
  const [first = resealing] = triggers.own;
  if (seal && !missedChanges && patterns.length > 0)
    first.sql = `select ${distrustCall({ scope: 'patterns', patterns }, `${table.name} changed while it was being installed`)}
  from mcd.broken_seals(${textArray([table.name])}) where subject = ${literal(subject)};\n${first.sql}`;
  return inOrder(set, triggers, [resealing]);
}

/** Lookups with `watch: auto`. */
function planRows({ table, entries, seals, encoding, installed }: TableContext): TablePlan {
  const lookups = ofKind(entries, 'lookup');
  const dependenciesOf = ({ auto }: LookupEntry) =>
    auto?.dependencies.filter((each) => each.table === table.name) ?? [];
  const names = new Set(table.columns.map(({ name }) => name));
  const fitting = lookups.filter((entry) =>
    dependenciesOf(entry).every(({ columns = [], sources }) =>
      [...columns, ...sources].every((name) => names.has(name)),
    ),
  );
  const tag = tagOf('rows', table.name);
  const subject = rowsSubject(table.name);
  const seal = seals.get(subject);
  const set: TriggerSet = {
    purpose: 'rows',
    wasMigrated: Boolean(seal?.cause),
    table,
    functions: changeFunctions(table, fitting.flatMap(dependenciesOf), tag, encoding),
  };
  const triggers = planTriggers(set, installed.get(tag));

  // The new functions leave their columns out, so they must stay in doubt even if those come back.
  const steps: Step[] = lookups
    .filter((entry) => !fitting.includes(entry) && seals.get(versionSubject(entry.id))?.cause === null)
    .map(({ id, key }) => ({
      reason: `lookup ${key} reads a column of ${table.name} that is gone`,
      sql: `update mcd.seals set broken = ${literal(`a column of ${table.name} is gone`)} where subject = ${literal(versionSubject(id))};`,
    }));

  if (seal && !seal.cause && !triggers.changesTriggers) {
    // Only the functions' digests change, so whatever else breaks the seal meanwhile still does.
    const md5 = (body: string) => createHash('md5').update(body).digest('hex');
    const last = triggers.own.at(-1);
    if (last)
      last.sql += triggers.replaced
        .map(
          ({
            from,
            to,
          }) => `\nupdate mcd.sealed_facts set state = replace(state, '${md5(from)}', '${md5(to)}')
  where subject = ${literal(subject)} and topic = 'triggers ${tag}';`,
        )
        .join('');
    return inOrder(set, triggers, steps);
  }

  // Rows may have changed unseen, also under the lookups of other owners.
  const cached = lookups.map(({ id }) => id).filter((id) => seals.has(versionSubject(id)));
  const renewing = `update mcd.seals set epoch = gen_random_uuid() where subject = any (${textArray(cached.map(versionSubject))});`;
  steps.push({
    reason: seal?.cause ?? `the rows of ${table.name} are not watched`,
    done: { what: seal ? 'renewed watches' : 'started watching', name: table.name },
    sql: [
      sealing(subject, [], [], { [table.name]: [...TABLE_TOPICS, `triggers ${tag}`] }),
      ...(cached.length > 0 ? [renewing, retiring(cached)] : []),
    ].join('\n'),
    stillFits: triggersFit(set),
  });
  // The lookups stay sealed, and so wait for no writer that has run a function which somebody had tampered with.
  for (const { lock } of triggers.own) if (lock && cached.length > 0) lock.onlyInScript = false;
  return inOrder(set, triggers, steps);
}

function inOrder({ purpose, table }: TriggerSet, triggers: TriggerPlan, sealSteps: Step[]): TablePlan {
  const transaction = `${purpose} ${table.name}`;
  return {
    name: table.name,
    steps: [
      ...triggers.preparing,
      ...[...triggers.own, ...sealSteps].map((step) => ({ ...step, transaction })),
    ],
    needsOperator: triggers.wasDisabled
      ? 'one of its triggers has been disabled'
      : triggers.changesTriggers && !table.owned
        ? 'this role does not own it'
        : undefined,
  };
}

/** Asked after the seal, so that a migration either shows here or breaks that. */
function triggersFit(set: TriggerSet): Step['stillFits'] {
  return async (db) => {
    const table = await describeTable(db, set.table.name).catch(ignoring('setup'));
    const tag = tagOf(set.purpose, set.table.name);
    if (!table || JSON.stringify(table.columns) !== JSON.stringify(set.table.columns)) return false;
    return !planTriggers({ ...set, table }, (await readInstalledSets(db, tag)).get(tag)).changesTriggers;
  };
}
