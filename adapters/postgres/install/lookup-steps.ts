// The steps that seal lookups.

import type { Lookup } from '../../../src/config/schema.js';
import { AUDIT_LIFE_MS } from '../../../src/trust/audit.js';
import { analyze } from '../analysis/analyze.js';
import type { AutoPlan } from '../analysis/auto-plan.js';
import { remembering } from '../analysis/remembering.js';
import { isBadQuery } from '../connection/faults.js';
import type { Session } from '../connection/session.js';
import { literal } from '../formats/literals.js';
import { ruleId } from '../formats/rules.js';
import { digest, lookupDefinition, lookupSubject, ownersOf, tableSubject } from '../formats/seal-names.js';
import { type Seal, sealing, sweeping, topicsOf } from './seals.js';
import type { Step } from './step.js';
import type { WatchedTable } from './trigger-steps.js';
import { retireStatement } from './triggers/auto-statements.js';

/** The seals of other lookups stay: a program may have its own, and one that returns may have another query. */
export async function planLookupSeals(
  db: Session,
  lookups: Lookup[],
  tables: WatchedTable[],
  seals: Seal[],
): Promise<Step[]> {
  const watched = tables.flatMap(({ table }) => [table.name, ...table.descendants]);
  const newlyWatched = tables.some(
    ({ table }) => !seals.some(({ subject }) => subject === tableSubject(table.name)),
  );
  const steps: Step[] = [];
  const catalog = remembering(db);
  for (const [subject, { lookup, definition }] of ownersOf(lookups)) {
    if (lookup.watch) continue;
    const seal = seals.find((candidate) => candidate.subject === subject);
    const stale =
      seal && (seal.definitions[0] === definition ? seal.cause : `lookup ${lookup.key} has been edited`);
    if (seal && !stale && seal.objects.length > 0 && !newlyWatched) continue;
    // A query that is not valid fails when it is run, and doctor says why.
    const analysis = await analyze(db, lookup.query, catalog).catch((error) =>
      isBadQuery(error) ? undefined : Promise.reject(error),
    );
    const topics = analysis ? topicsOf(analysis, watched) : {};
    if (seal && !stale && Object.keys(topics).every((object) => seal.objects.includes(object))) continue;
    const sql = sealing(subject, [lookup.key], [definition], topics);
    const unrecorded = `lookup ${lookup.key} is not recorded`;
    // A program may have cached it under another query. With no seals at all, this is a first install or an upgrade.
    const mayHaveValues = !seal && seals.length > 0;
    steps.push(
      stale
        ? // Readers that have not heard yet may still be storing what the old query gave.
          {
            reason: stale,
            done: { what: 'updated lookups', name: lookup.key },
            sql: `${sql}\n${sweeping(stale, [lookup.key], AUDIT_LIFE_MS)}`,
          }
        : {
            reason: unrecorded,
            done: { what: 'set up lookups', name: lookup.key },
            sql: mayHaveValues ? `${sql}\n${sweeping(unrecorded, [lookup.key], 0)}` : sql,
            optional: true,
          },
    );
  }
  return steps;
}

/** A new seal retires the lookup's values at once, so these need no sweep. `mended` are the tables whose seals were broken. */
export function planAutoSeals(plans: AutoPlan[], seals: Seal[], mended: string[], hasPast: boolean): Step[] {
  const wanted = plans.flatMap(({ lookup, analysis, dependencies, forReaders }): Step[] => {
    const subject = lookupSubject(lookup.key);
    const seal = seals.find((candidate) => candidate.subject === subject);
    const tables = dependencies.map(({ table }) => table);
    const rules = Object.fromEntries(
      dependencies.flatMap(({ rule }) => (rule ? [[ruleId(rule), rule]] : [])),
    );
    const definitions = [
      lookupDefinition(lookup),
      digest(
        forReaders,
        dependencies.map(({ path, ...rest }) => rest),
      ),
    ];
    const edited = seal?.definitions.join() !== definitions.join();
    if (seal?.auto && !edited && !seal.cause && !tables.some((table) => mended.includes(table))) return [];

    const topics = topicsOf(analysis, tables);
    for (const { table, columns } of dependencies)
      if (!columns) topics[table] = [...(topics[table] ?? []), 'policies', 'columns', 'column *'];
    const reason =
      seal?.cause ?? `lookup ${lookup.key} is ${seal?.auto ? 'not as it was installed' : 'not installed'}`;
    const sql = [
      sealing(subject, [lookup.key], definitions, topics),
      `update mcd.seals set plan = ${literal(JSON.stringify(forReaders))} where subject = ${literal(subject)};`,
      `insert into mcd.rules select key, ${literal(subject)}, value from jsonb_each(${literal(JSON.stringify(rules))});`,
      // Readers hear of the new epoch only with their next audit.
      ...(seal?.auto ? [`${retireStatement(lookup.key)};`] : []),
      // Nothing will clear the values that are stored under its own keys any more.
      ...(hasPast && !seal?.auto
        ? [sweeping(`lookup ${lookup.key} now has watch: auto`, [lookup.key], seal ? AUDIT_LIFE_MS : 0)]
        : []),
    ];
    return [
      {
        reason,
        done: { what: seal ? 'updated lookups' : 'set up lookups', name: lookup.key },
        sql: sql.join('\n'),
      },
    ];
  });
  // Their triggers go, so whoever still has them must not trust them.
  const dropped = seals
    .filter(({ subject, auto }) => auto && !plans.some(({ lookup }) => lookupSubject(lookup.key) === subject))
    .map(({ subject }) => ({
      reason: `${subject} no longer has watch: auto`,
      sql: `update mcd.seals set plan = null where subject = ${literal(subject)};\ndelete from mcd.sealed_facts where subject = ${literal(subject)};`,
      done: { what: 'ended watch: auto', name: subject },
    }));
  return [...dropped, ...wanted];
}
