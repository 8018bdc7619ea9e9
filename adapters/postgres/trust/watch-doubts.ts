// Which hand-written watches a reader relies on, and what it must pass over because of them.
import { ignore } from '../../../src/common/errors.js';
import type { Doubt, Reader } from '../../../src/trust/audit.js';
import { describeTable } from '../analysis/tables.js';
import type { Queryable } from '../connection/session.js';
import type { AuditRecords } from '../formats/audit-records.js';
import type { Public, WatchEntry } from '../formats/catalogue.js';
import { lookupSubject, tableSubject, watchDefinition } from '../formats/seal-names.js';
import type { Installed } from './installed.js';

export const INSTALL = 'run "mcdbridge install", after correcting the config if it names what has changed';
export const INSTALL_OR_RELOAD =
  'run "mcdbridge install" with the new config, and reload whatever has the old one';
export const NOT_INSTALLED = { reason: 'its triggers are not installed', remedy: INSTALL };

type Entry = Public<WatchEntry>;

/** The qualified names of tables, by how a reader's watches write them. */
export type WatchedTables = Map<string, string | undefined>;

const definitionsOf = (watch: NonNullable<Reader['watch']>[number]) =>
  watch.keys.map((key) => watchDefinition(watch, key));

const subjectOf = ({ tables: [table = ''] }: Entry) => tableSubject(table);

/**
 * A definition leaves out the schema, so it is the same for each tenant, and for a table that has moved. Asks only about
 * the watches that an unlisted entry may stand for.
 */
export async function findWatchedTables(
  db: Queryable,
  { watches }: Installed,
  { unlisted }: AuditRecords,
  reader: Reader,
): Promise<WatchedTables> {
  const kept = new Set(watches.flatMap(({ id, definitions }) => (unlisted.includes(id) ? definitions : [])));
  const found: WatchedTables = new Map();
  if (kept.size === 0) return found;
  for (const watch of reader.watch ?? [])
    if (definitionsOf(watch).some((definition) => kept.has(definition)))
      found.set(watch.table, (await describeTable(db, watch.table).catch(ignore))?.name);
  return found;
}

/** Hand-written watches clear values under their own keys, so lookups with `watch: auto` do not depend on them. */
export function judgeWatches(
  { tableSeals, watches, refreshed, seals }: Installed,
  { causes, unlisted }: AuditRecords,
  reader: Reader,
  watchedTables: WatchedTables | undefined,
): { doubts: Doubt[]; used: string[] } {
  const listed = watches.filter(({ id }) => !unlisted.includes(id));
  const used = watches.filter(usedBy(reader, listed, watchedTables));
  const isNeeded = (watch: Entry) => listed.includes(watch) || used.includes(watch);
  const unsealed = (watch: Entry) =>
    watch.patterns.filter(
      (_, at) => !seals.get(subjectOf(watch))?.definitions.includes(watch.definitions[at] ?? ''),
    );

  /** A reader can get any key, so a listed watch concerns them all. Its successor must be sealed before a watch is let go. */
  function isLetGo(subject: string): boolean {
    const own = watches.filter((watch) => subjectOf(watch) === subject);
    if (own.length === 0 || own.some(isNeeded) || refreshed.map(tableSubject).includes(subject)) return false;
    return listed.every((watch) => unsealed(watch).length === 0);
  }

  const doubts: Doubt[] = [];
  const doubt = (subject: string, reason: string, remedy: string, patterns: string[]) => {
    if (patterns.length > 0) doubts.push({ subject, reason, remedy, patterns, sparesAutoValues: true });
  };
  for (const { subject, patterns } of tableSeals) {
    const reason = causes[subject];
    // With no patterns it is there for `refresh`, which has stopped too.
    if (reason && !isLetGo(subject))
      doubts.push({ subject, reason, remedy: INSTALL, patterns, sparesAutoValues: true });
  }

  const sealed = new Set(tableSeals.flatMap(({ definitions }) => definitions));
  const reported: string[] = [];
  for (const watch of reader.watch ?? []) {
    const missing = watch.keys.filter((key) => !sealed.has(watchDefinition(watch, key)));
    reported.push(...missing);
    doubt(
      `table ${watch.table}`,
      'its triggers were not installed for this config',
      INSTALL_OR_RELOAD,
      missing,
    );
  }
  for (const watch of watches) {
    if (unlisted.includes(watch.id) ? !used.includes(watch) : reader.watch) continue;
    const missing = unsealed(watch).filter((pattern) => !reported.includes(pattern));
    doubt(subjectOf(watch), NOT_INSTALLED.reason, INSTALL, missing);
  }
  return { doubts, used: used.map(({ id }) => id) };
}

/** A reader relies on an unlisted watch only for what no listed one does for it. */
function usedBy(
  reader: Reader,
  listed: Entry[],
  watchedTables: WatchedTables | undefined,
): (entry: Entry) => boolean {
  if (!reader.watch) {
    // A program that is not told of the watches relies on those of its lookups' patterns.
    const plain = new Set(reader.lookups.flatMap(({ key, watch }) => (watch ? [] : lookupSubject(key))));
    const covered = new Set(listed.flatMap(({ patterns }) => patterns.map(lookupSubject)));
    return (entry) =>
      entry.patterns
        .map(lookupSubject)
        .some((subject) => plain.has(subject) && (listed.includes(entry) || !covered.has(subject)));
  }
  const [own, uncovered] = [new Set<string>(), new Set<string>()];
  for (const watch of reader.watch) {
    const table = watchedTables?.get(watch.table);
    const covered = table
      ? listed.flatMap(({ tables, definitions }) => (tables.includes(table) ? definitions : []))
      : [];
    for (const definition of definitionsOf(watch)) {
      own.add(definition);
      if (!covered.includes(definition)) uncovered.add(definition);
    }
  }
  return (entry) =>
    entry.definitions.some(
      (definition) => uncovered.has(definition) || (own.has(definition) && listed.includes(entry)),
    );
}
