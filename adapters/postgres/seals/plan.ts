// Compares the seals that the config calls for with those that the database has.
import pg from 'pg';
import type { Config, Lookup } from '../../../src/config/schema.js';
import { AUDIT_LIFE_MS } from '../../../src/trust/audit.js';
import { patternsOf } from '../../../src/trust/key-patterns.js';
import { type Analysis, analyze } from '../analysis/analyze.js';
import { type Queryable, type Session, sqlState } from '../connect.js';
import type { Step } from '../step.js';
import { planTriggers, type WatchedTable } from '../triggers/plan.js';
import { isTableSubject, lookupDefinition, ownersOf, tableSubject, watchDefinition } from './subjects.js';

interface Seal {
  subject: string;
  definitions: string[];
  /** What has broken it, if anything. */
  cause: string | null;
  objects: string[];
}

/** For each table, view or function, the topics of mcd.facts to record. */
type Topics = Record<string, string[]>;

const literal = (text: string) => pg.escapeLiteral(text).trim();
const array = (texts: string[]) => `array[${texts.map(literal).join(', ')}]::text[]`;

/** The triggers, and the seals over them. `hasPast` is false for a first install, before which nothing was promised. */
export async function planWatches(
  db: Session,
  { watch, lookups }: Config,
  hasPast: boolean,
): Promise<Step[]> {
  const seals = await readSeals(db);
  const wasMigrated = (table: string) =>
    seals.some(({ subject, cause }) => subject === tableSubject(table) && cause);
  const { steps, tables } = await planTriggers(db, watch, wasMigrated);
  return [
    ...steps,
    ...planTableSeals(tables, seals, hasPast),
    ...(await planLookupSeals(db, lookups, tables, seals)),
  ];
}

async function readSeals(db: Queryable): Promise<Seal[]> {
  if ((await db.query(`select where to_regclass('mcd.seals') is not null`)).length === 0) return [];
  return db.query<Seal>(
    `select subject, definitions, cause, array(select distinct object from mcd.sealed_facts where subject = s.subject) as objects
     from mcd.seals s left join mcd.broken_seals() using (subject)`,
  );
}

function planTableSeals(tables: WatchedTable[], seals: Seal[], hasPast: boolean): Step[] {
  const wanted = tables.flatMap(({ table, watches, tag, keyColumns, touched, wasWorking }): Step[] => {
    const subject = tableSubject(table.name);
    const seal = seals.find((candidate) => candidate.subject === subject);
    const definitions = [
      ...new Set(watches.flatMap((watch) => watch.keys.map((key) => watchDefinition(watch, key)))),
    ].sort();
    const edited = seal !== undefined && seal.definitions.join() !== definitions.join();
    if (seal && !seal.cause && !edited && !touched) return [];
    const patterns = patternsOf({ watch: watches });
    const topics = ['identity', 'partitions', 'crashes', 'files', 'rewrite', `triggers ${tag}`];
    topics.push(...keyColumns.flatMap((name) => [`column ${name}`, `key column ${name}`]));
    const reason =
      seal?.cause ?? `the watch of ${table.name} is ${seal ? 'not as it was installed' : 'not recorded'}`;
    const missedChanges = seal ? seal.cause !== null || edited : hasPast && !wasWorking;
    const sql = sealing(subject, patterns, definitions, { [table.name]: topics });
    return [
      {
        reason,
        sql: missedChanges ? `${sql}\n${sweeping(reason, patterns, 0)}` : sql,
        lock: { table: table.name },
      },
    ];
  });
  const surplus = seals
    .filter(
      ({ subject }) =>
        isTableSubject(subject) && !tables.some(({ table }) => tableSubject(table.name) === subject),
    )
    .map(({ subject }) => ({
      reason: `${subject} is no longer watched`,
      sql: `delete from mcd.seals where subject = ${literal(subject)};`,
    }));
  return [...surplus, ...wanted];
}

/** The seals of other lookups stay: a program may have its own, and one that returns may have another query. */
async function planLookupSeals(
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
  for (const [subject, lookup] of ownersOf(lookups)) {
    const seal = seals.find((candidate) => candidate.subject === subject);
    const definition = lookupDefinition(lookup);
    const stale =
      seal &&
      (seal.definitions[0] === definition ? seal.cause : `the query of lookup ${lookup.key} has been edited`);
    if (seal && !stale && seal.objects.length > 0 && !newlyWatched) continue;
    // A query that is not valid fails when it is run, and doctor says why.
    const analysis = await analyze(db, lookup.query).catch((error) =>
      /^(22|42|0A|3F)/.test(sqlState(error)) ? undefined : Promise.reject(error),
    );
    const topics = analysis ? topicsOf(analysis, watched) : {};
    if (seal && !stale && Object.keys(topics).every((object) => seal.objects.includes(object))) continue;
    const sql = sealing(subject, [lookup.key], [definition], topics);
    steps.push(
      stale
        ? // Readers that have not heard yet may still be storing what the old query gave.
          { reason: stale, sql: `${sql}\n${sweeping(stale, [lookup.key], AUDIT_LIFE_MS)}` }
        : { reason: `lookup ${lookup.key} is not recorded`, sql, optional: true },
    );
  }
  return steps;
}

/** A table that nothing watches is left to the lookup's ttl. */
function topicsOf({ paths, views, userDefined, readsEveryColumn }: Analysis, watched: string[]): Topics {
  const topics: Topics = {};
  for (const view of views) topics[view] = ['identity', 'definition'];
  for (const name of userDefined) topics[`${name}()`] = ['definition'];
  for (const { relation, columns } of paths.map(({ scan }) => scan)) {
    if (!watched.includes(relation.name)) continue;
    const all = topics[relation.name] ?? ['identity', 'policies'];
    if (readsEveryColumn && columns.size === Object.keys(relation.columns).length) all.push('columns');
    topics[relation.name] = [...new Set([...all, ...[...columns].map((name) => `column ${name}`)])];
  }
  return topics;
}

function sealing(subject: string, patterns: string[], definitions: string[], topics: Topics): string {
  return `select mcd.seal(${literal(subject)}, ${array(patterns)}, ${array(definitions)},\n  ${literal(JSON.stringify(topics))});`;
}

function sweeping(reason: string, patterns: string[], afterMs: number): string {
  return `insert into mcd.sweeps (reason, patterns, not_before)
  values (${literal(reason)}, ${array(patterns)}, clock_timestamp() + '${afterMs} ms');`;
}
