// The triggers and the seal of one table, for hand-written watches and refreshes.
import { patternsOf } from '../../../src/trust/key-patterns.js';
import { columnNamed, namedColumns } from '../analysis/tables.js';
import { ofKind } from '../formats/catalogue.js';
import { literal, textArray } from '../formats/literals.js';
import { sourceDefinition } from '../formats/refresh-keys.js';
import { tableSubject } from '../formats/seal-names.js';
import { distrustCall } from '../trust/distrust.js';
import { carryingOver, refreshingAll } from './refresh-steps.js';
import { sealing, sweeping } from './seals.js';
import type { Step } from './step.js';
import { inOrder, TABLE_TOPICS, type TableContext, type TablePlan, triggersFit } from './table-plan.js';
import { planTriggers, type TriggerSet, tagOf } from './trigger-steps.js';
import { keyFunctions } from './triggers/key-functions.js';

/** A watch that names a column that is gone is left out, and its readers are told so. */
export function planWatch({ table, entries, seals, encoding, installed, hasPast }: TableContext): TablePlan {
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
