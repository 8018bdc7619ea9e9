import { AUDIT_LIFE_MS } from '../../../src/trust/audit.js';
import type { Derived } from '../analysis/derive.js';
import { type CatalogueEntry, ofKind } from '../formats/catalogue.js';
import { literal } from '../formats/literals.js';
import { lookupSubject, versionSubject } from '../formats/seal-names.js';
import { whatHasChanged } from '../trust/recheck.js';
import { retiring, type Seals, sealing, sweeping } from './seals.js';
import type { Step } from './step.js';

const transaction = 'lookups';

/**
 * These facts show rows that have changed with no trigger. A table that nothing watches is left to the lookup's ttl.
 * What the query means goes into the seal with its first check.
 */
function sealingLookup(
  subject: string,
  definitions: string[],
  { entry, analysis, definitions: { indirect } }: Derived,
  watched: string[],
): string {
  const tables = [
    ...entry.tables,
    ...analysis.paths.map(({ scan }) => scan.relation.name).filter((name) => watched.includes(name)),
  ];
  const topics = Object.fromEntries([
    ...[...analysis.views, ...indirect].map((view) => [view, ['identity']]),
    ...tables.map((table) => [table, ['identity', 'files', 'rewrite']]),
  ]);
  return `${sealing(subject, [entry.key], definitions, topics)}
update mcd.seals set entry = ${literal(entry.id)} where subject = ${literal(subject)};`;
}

/**
 * A lookup without `watch: auto` keeps its values under its own keys, so only one version of it can be cached: the
 * one that was installed last. Its seal outlasts it, since one that returns may have another query.
 */
export function planPlainSeal(
  { key, definition, derived }: { key: string; definition: string; derived: Derived | undefined },
  seals: Seals,
  watched: string[],
): Step[] {
  const subject = lookupSubject(key);
  const seal = seals.get(subject);
  const [sealedDefinition, sealedId] = seal?.definitions ?? [];
  const definitions = derived ? [definition, derived.entry.id] : [definition];
  const changed =
    derived && sealedId && whatHasChanged({ id: sealedId, digests: seal?.digests ?? null }, derived);
  const stale =
    seal && (sealedDefinition === definition ? (seal.cause ?? changed) : `lookup ${key} has been edited`);
  const isNewlyWatched = derived?.analysis.paths.some(
    ({ scan: { relation } }) => watched.includes(relation.name) && !seal?.objects.includes(relation.name),
  );
  if (seal && !stale && (!derived || (sealedId && !isNewlyWatched))) return [];

  const sql = derived
    ? sealingLookup(subject, definitions, derived, watched)
    : sealing(subject, [key], definitions, {});
  // Readers that have not heard yet may still be storing what the old query gave.
  if (stale)
    return [
      {
        transaction,
        reason: stale,
        done: { what: 'updated lookups', name: key },
        sql: `${sql}\n${sweeping(stale, [key], AUDIT_LIFE_MS)}`,
      },
    ];
  const reason = `lookup ${key} is not recorded`;
  // A program may have cached it under another query. With no seals at all, this is a first install or an upgrade.
  const mayHaveValues = !seal && seals.size > 0;
  return [
    {
      transaction,
      reason,
      done: { what: 'set up lookups', name: key },
      sql: mayHaveValues ? `${sql}\n${sweeping(reason, [key], 0)}` : sql,
      optional: true,
    },
  ];
}

/** A new seal has a new epoch, which retires the values at once. So these need no sweep. */
export function planAutoSeal(derived: Derived, seals: Seals, isRewritten: boolean): Step[] {
  const { entry } = derived;
  const subject = versionSubject(entry.id);
  const seal = seals.get(subject);
  const cause = seal && (seal.cause ?? whatHasChanged({ id: entry.id, digests: seal.digests }, derived));
  if (seal && !cause && !isRewritten) return [];
  const sql = [
    sealingLookup(subject, [], derived, []),
    `update mcd.catalogue set awaits = (select array_agg(transaction) from mcd.writers_of(entry)) where id = ${literal(entry.id)};`,
    ...(seal ? [retiring([entry.id])] : []),
  ];
  return [
    {
      reason: cause ?? `lookup ${entry.key} is ${seal ? 'not as it was installed' : 'not installed'}`,
      done: { what: seal ? 'updated lookups' : 'set up lookups', name: entry.key },
      sql: sql.join('\n'),
      transaction,
    },
  ];
}

const AUTO = 'watch: auto';

/** Once a pattern has only versions with `watch: auto`, nothing may clear the values that are under its own keys. */
export function planEndOfPlainValues(entries: CatalogueEntry[], seals: Seals, hasPast: boolean): Step[] {
  const lookups = ofKind(entries, 'lookup');
  const keys = new Map(
    lookups.filter(({ auto }) => auto && !auto.plan.poolTables).map(({ key }) => [lookupSubject(key), key]),
  );
  for (const { key, auto } of lookups) if (!auto) keys.delete(lookupSubject(key));
  return [...keys].flatMap(([subject, key]) => {
    const seal = seals.get(subject);
    if (seal?.definitions[0] === AUTO) return [];
    const reason = `lookup ${key} now has watch: auto`;
    const sql = [
      sealing(subject, [key], [AUTO], {}),
      ...(hasPast ? [sweeping(reason, [key], seal ? AUDIT_LIFE_MS : 0)] : []),
    ];
    return { reason, done: { what: 'set up lookups', name: key }, sql: sql.join('\n'), transaction };
  });
}
