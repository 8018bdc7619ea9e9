// The steps that seal lookups.
import { isDeepStrictEqual } from 'node:util';
import { AUDIT_LIFE_MS } from '../../../src/trust/audit.js';
import { type Derived, Deriver } from '../analysis/derive.js';
import { type CatalogueEntry, ofKind } from '../formats/catalogue.js';
import { literal } from '../formats/literals.js';
import { lookupSubject, versionSubject } from '../formats/seal-names.js';
import { retiring, type Seals, sealing, sweeping, topicsOf } from './seals.js';
import type { Step } from './step.js';

const transaction = 'lookups';

/** Asked after the seal, so that a migration either shows here or breaks that. */
function meansTheSame({ entry }: Derived): Step['stillFits'] {
  return async (db) => {
    const now = await new Deriver(db).deriveAgain(entry);
    return now.entry.id === entry.id && isDeepStrictEqual(now.entry.auto, entry.auto);
  };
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
  const stale =
    seal &&
    (sealedDefinition !== definition
      ? `lookup ${key} has been edited`
      : (seal.cause ??
        (derived &&
          sealedId &&
          sealedId !== derived.entry.id &&
          `lookup ${key} has come to mean something else`)));
  const topics = derived ? topicsOf(derived.analysis, watched) : {};
  const isRecorded =
    seal &&
    sealedId === definitions[1] &&
    Object.keys(topics).every((object) => seal.objects.includes(object));
  if (!stale && (isRecorded || (seal && !derived))) return [];

  const sql = sealing(subject, [key], definitions, topics);
  const common = { transaction, stillFits: derived && meansTheSame(derived) };
  // Readers that have not heard yet may still be storing what the old query gave.
  if (stale)
    return [
      {
        ...common,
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
      ...common,
      reason,
      done: { what: 'set up lookups', name: key },
      sql: mayHaveValues ? `${sql}\n${sweeping(reason, [key], 0)}` : sql,
      optional: true,
    },
  ];
}

/** A new seal has a new epoch, which retires the values at once. So these need no sweep. */
export function planAutoSeal(derived: Derived, seals: Seals, isRewritten: boolean): Step[] {
  const { entry, analysis } = derived;
  const subject = versionSubject(entry.id);
  const seal = seals.get(subject);
  if (seal && !seal.cause && !isRewritten) return [];

  const topics = topicsOf(analysis, entry.tables);
  for (const { table, columns } of entry.auto?.dependencies ?? [])
    if (!columns) topics[table] = [...(topics[table] ?? []), 'policies', 'columns', 'column *'];
  const sql = [
    sealing(subject, [entry.key], [], topics),
    `update mcd.catalogue set awaits = (select array_agg(transaction) from mcd.writers_of(entry)) where id = ${literal(entry.id)};`,
    ...(seal ? [retiring([entry.id])] : []),
  ];
  return [
    {
      reason: seal?.cause ?? `lookup ${entry.key} is ${seal ? 'not as it was installed' : 'not installed'}`,
      done: { what: seal ? 'updated lookups' : 'set up lookups', name: entry.key },
      sql: sql.join('\n'),
      transaction,
      stillFits: meansTheSame(derived),
    },
  ];
}

const AUTO = 'watch: auto';

/** Once a pattern has only versions with `watch: auto`, nothing may clear the values that are under its own keys. */
export function planEndOfPlainValues(entries: CatalogueEntry[], seals: Seals, hasPast: boolean): Step[] {
  const lookups = ofKind(entries, 'lookup');
  const keys = new Map(lookups.filter(({ auto }) => auto).map(({ key }) => [lookupSubject(key), key]));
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
