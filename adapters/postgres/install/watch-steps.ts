// Compares the triggers and seals that the config calls for with those that the database has.
import type { Config } from '../../../src/config/schema.js';
import { targetsOf } from '../../../src/refresh/targets.js';
import { patternsOf } from '../../../src/trust/key-patterns.js';
import { planAutoLookups } from '../analysis/auto-plan.js';
import { refuseIfOldDaemonRuns } from '../compat/first-release.js';
import type { Queryable, Session } from '../connection/session.js';
import { literal } from '../formats/literals.js';
import { sourceDefinition } from '../formats/refresh-keys.js';
import { isTableSubject, lookupSubject, tableSubject, watchDefinition } from '../formats/seal-names.js';
import { planAutoSeals, planLookupSeals } from './lookup-steps.js';
import { carryingOver, planTargets, refreshingAll } from './refresh-steps.js';
import { type Seal, sealing, sweeping } from './seals.js';
import type { Step } from './step.js';
import { groupByTable, planTriggers, type WatchedTable } from './trigger-steps.js';

/** `hasPast` is false for a first install, before which nothing was promised. */
export async function planWatches(db: Session, config: Config, hasPast: boolean): Promise<Step[]> {
  const seals = await readSeals(db);
  const plans = await planAutoLookups(db, config);
  const sealOf = (table: string) => seals.find(({ subject }) => subject === tableSubject(table));
  const targets = targetsOf(config);
  const sources = new Map(targets.map(({ source }) => [source.id, source]));
  const watched = await groupByTable(db, config.watch, plans, [...sources.values()]);
  const { steps, tables } = await planTriggers(db, watched, (table) => Boolean(sealOf(table)?.cause));
  const mended = tables.map(({ table }) => table.name).filter((name) => sealOf(name)?.cause !== null);
  const autoSteps = planAutoSeals(plans, seals, mended, hasPast);
  const { additions, removals } = await planTargets(db, targets);
  if (plans.length > 0 && autoSteps.length > 0) await refuseIfOldDaemonRuns(db, 'watch: auto');
  if (additions.length > 0) await refuseIfOldDaemonRuns(db, 'refresh');
  return [
    ...steps,
    ...additions,
    ...seals
      .filter(
        ({ subject }) =>
          isTableSubject(subject) && !tables.some(({ table }) => tableSubject(table.name) === subject),
      )
      .map(unsealing),
    ...tables.flatMap((table) => planTableSeal(table, sealOf(table.table.name), hasPast)),
    // Only now, so that new targets have taken on the work of the ones that they replace.
    ...removals,
    ...autoSteps,
    ...(await planLookupSeals(db, config.lookups, tables, seals)),
  ];
}

async function readSeals(db: Queryable): Promise<Seal[]> {
  if ((await db.query(`select where to_regclass('mcd.seals') is not null`)).length === 0) return [];
  // The column `plan` may be yet to come, with a migration of this same install.
  return db.query<Seal>(
    `select subject, definitions, cause, to_jsonb(s) ->> 'plan' is not null as auto,
            array(select distinct object from mcd.sealed_facts where subject = s.subject) as objects
     from mcd.seals s left join mcd.broken_seals() using (subject)`,
  );
}

function unsealing({ subject }: Seal): Step {
  return {
    reason: `${subject} is no longer watched`,
    done: { what: 'stopped watching', name: subject },
    sql: `delete from mcd.seals where subject = ${literal(subject)};`,
  };
}

function planTableSeal(watched: WatchedTable, seal: Seal | undefined, hasPast: boolean): Step[] {
  const { table, watches, autoWatches, refreshes, tag, keyColumns, touched, wasWorking } = watched;
  const byHand = [
    ...new Set(watches.flatMap((watch) => watch.keys.map((key) => watchDefinition(watch, key)))),
  ].sort();
  const definitions = [
    ...byHand,
    ...autoWatches.map(({ pattern }) => lookupSubject(pattern)),
    ...refreshes.map(({ id }) => sourceDefinition(id)).sort(),
  ];
  if (seal && !seal.cause && !touched && seal.definitions.join() === definitions.join()) return [];

  const plainPatterns = patternsOf({ watch: watches });
  const patterns = [...plainPatterns, ...autoWatches.map(({ pattern }) => pattern)];
  const topics = ['identity', 'partitions', 'crashes', 'files', 'rewrite', `triggers ${tag}`];
  topics.push(...keyColumns.map((name) => `column ${name}`));
  // While a column is away, the triggers queue no keys for a hand-written watch, so even a moment counts.
  if (watches.length > 0) topics.push(...keyColumns.map((name) => `key column ${name}`));
  const reason =
    seal?.cause ?? `the watch of ${table.name} is ${seal ? 'not as it was installed' : 'not recorded'}`;
  const missedChanges = seal
    ? seal.cause !== null || byHand.some((definition) => !seal.definitions.includes(definition))
    : hasPast && !wasWorking;
  const sql = [sealing(tableSubject(table.name), patterns, definitions, { [table.name]: topics })];
  if (missedChanges && plainPatterns.length > 0) sql.push(sweeping(reason, plainPatterns, 0));
  if (seal?.cause && refreshes.length > 0) sql.push(`${refreshingAll(refreshes)};`);
  else if (seal) sql.push(...carryingOver(seal.definitions, refreshes));
  const what = seal ? 'renewed watches' : 'started watching';
  return [{ reason, done: { what, name: table.name }, sql: sql.join('\n'), lock: { table: table.name } }];
}
