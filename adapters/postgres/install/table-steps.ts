// Decides which tables need which set of triggers, and removes the sets that the catalogue does not call for.
import { messageOf } from '../../../src/common/errors.js';
import { describeTable } from '../analysis/tables.js';
import { planEndOfOldLookups } from '../compat/old-lookups.js';
import { isFault } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import type { CatalogueEntry } from '../formats/catalogue.js';
import { rowsSubject, tableSubject } from '../formats/seal-names.js';
import { planRows } from './rows-steps.js';
import { type Seals, unsealing } from './seals.js';
import type { TablePlan } from './table-plan.js';
import { planRemoval, readInstalledSets, tagOf } from './trigger-steps.js';
import { planWatch } from './watch-steps.js';

export interface TableWork {
  /** The catalogue, as it will be. */
  entries: CatalogueEntry[];
  /** The ids of those that no owner lists. */
  unlisted: Set<string>;
  seals: Seals;
  /** The tables to see to. The others are left as they are, whatever their state. */
  tables: Set<string>;
  /** Whether the watches of an earlier release, which the catalogue lacks, are the installer's to remove. */
  ownsOldWatches: boolean;
  /** False for a first install, before which nothing was promised. */
  hasPast: boolean;
}

export async function planTables(db: Queryable, work: TableWork): Promise<TablePlan[]> {
  const { entries, unlisted, seals, tables, ownsOldWatches } = work;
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
    if (!concerned) continue;
    // A table that is gone keeps its broken seal, which says so.
    const table = await describeTable(db, name).catch((error) => {
      if (!isFault(error, 'setup')) throw error;
      if (concerned.some(({ kind, id }) => kind !== 'lookup' && !unlisted.has(id)))
        plans.push({ name, steps: [], unfit: messageOf(error) });
    });
    if (!table) continue;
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
  return [{ name: 'what is no longer watched', steps: removing }, ...plans];
}
