// The triggers and the seal of one table, for hand-written watches and refreshes.
import { patternsOf } from '../../../src/trust/key-patterns.js';
import { columnNamed, namedColumns, type Table } from '../analysis/tables.js';
import { type CatalogueEntry, ofKind } from '../formats/catalogue.js';
import { literal, textArray } from '../formats/literals.js';
import { sourceDefinition } from '../formats/refresh-keys.js';
import { tableSubject } from '../formats/seal-names.js';
import { distrustCall } from '../trust/distrust.js';
import { describeEntry } from './catalogue-steps.js';
import { carryingOver, refreshingAll } from './refresh-steps.js';
import { sealing, sweeping } from './seals.js';
import type { Step } from './step.js';
import { inOrder, TABLE_TOPICS, type TableContext, type TablePlan, triggersFit } from './table-plan.js';
import { planTriggers, type TriggerSet, tagOf } from './trigger-steps.js';
import { keyFunctions } from './triggers/key-functions.js';

/** Undefined if the table has every column that a watch or refresh names. */
function whyUnfit(table: Table, entry: CatalogueEntry): string | undefined {
  const source = entry.kind === 'refresh' ? entry.written.source : undefined;
  const names =
    entry.kind === 'watch'
      ? namedColumns(entry.written)
      : [...(source?.keyColumns ?? []), ...(source?.columns ?? [])];
  const missing = names.find((name) => !columnNamed(table, name));
  return missing && `${table.name} has no column ${missing}, which ${describeEntry(entry)} names`;
}

/**
 * A watch that names a column that is gone queues nothing, and such a refresh refreshes everything on each write.
 * While one of them is listed the seal stays broken, so every reader knows, and mending it makes up for what was missed.
 * An unlisted one leaves the seal, which only its own readers mind.
 */
export function planWatch(context: TableContext): TablePlan {
  const { table, entries, unlisted, seals, encoding, installed, hasPast } = context;
  const fits = (entry: CatalogueEntry) => !whyUnfit(table, entry);
  const misfit = entries.find((entry) => !unlisted.has(entry.id) && !fits(entry));
  const unfit = misfit && whyUnfit(table, misfit);
  const byHand = ofKind(entries, 'watch').filter((entry) => fits(entry) || !unlisted.has(entry.id));
  const watches = byHand.filter(fits).map(({ written }) => written);
  const sources = ofKind(entries, 'refresh').map((entry) =>
    fits(entry) ? entry.written.source : { ...entry.written.source, keyColumns: [], columns: undefined },
  );
  const refreshes = [...new Map(sources.map((source) => [source.id, source])).values()];
  const { functions, columns } = keyFunctions({ table, watches, refreshes }, encoding);
  const subject = tableSubject(table.name);
  const seal = seals.get(subject);
  const isAsSealed = seal?.cause === (unfit ?? null);
  const wasMigrated = Boolean(seal?.cause) && !isAsSealed;
  const set: TriggerSet = { purpose: 'watch', table, functions, wasMigrated };
  const tag = tagOf('watch', table.name);
  const triggers = planTriggers(set, installed.get(tag));

  const watched = [...new Set(byHand.flatMap(({ definitions }) => definitions))].sort();
  const definitions = [...watched, ...refreshes.map(({ id }) => sourceDefinition(id)).sort()];
  const isChanged = triggers.changesTriggers || triggers.replaced.length > 0;
  if (isAsSealed && !isChanged && seal.definitions.join() === definitions.join())
    return { ...inOrder(set, triggers, []), unfit };

  const patterns = patternsOf({ watch: byHand.map(({ written }) => written) });
  const topics = [...TABLE_TOPICS, `triggers ${tag}`, ...columns.map((name) => `column ${name}`)];
  // While a column is away, the triggers queue no keys for a hand-written watch, so even a moment counts.
  if (watches.length > 0) topics.push(...columns.map((name) => `key column ${name}`));
  const reason =
    seal?.cause ?? `the watch of ${table.name} is ${seal ? 'not as it was installed' : 'not recorded'}`;
  const missedChanges = seal
    ? seal.cause !== null || watched.some((definition) => !seal.definitions.includes(definition))
    : hasPast && !triggers.wasWorking;
  const sql = [sealing(subject, patterns, definitions, { [table.name]: topics })];
  if (unfit) sql.push(`update mcd.seals set broken = ${literal(unfit)} where subject = ${literal(subject)};`);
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
  return { ...inOrder(set, triggers, [resealing]), unfit };
}
