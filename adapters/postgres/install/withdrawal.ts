// Readers go by their last audit, so they are told that an entry is going while changes still reach it.
import { AUDIT_LIFE_MS } from '../../../src/trust/audit.js';
import {
  type CatalogueEntry,
  KEPT_SECONDS,
  type LookupEntry,
  ofKind,
  type WatchEntry,
} from '../formats/catalogue.js';
import { literal, textArray } from '../formats/literals.js';
import { lookupSubject, tableSubject, versionSubject } from '../formats/seal-names.js';
import { type CatalogueEdit, describeEntry } from './catalogue-steps.js';
import { unsealing } from './seals.js';
import type { Step } from './step.js';

/** Goes before the edit's own steps. */
export function planWithdrawal({ removed, entries }: CatalogueEdit): Step[] {
  const going = [...ofKind(removed, 'lookup'), ...ofKind(removed, 'watch')];
  return going.flatMap((entry) => {
    const sql = entry.kind === 'watch' ? leavingSeal(entry, entries) : endingVersion(entry, entries);
    if (!sql) return [];
    return {
      reason: `readers may still rely on ${describeEntry(entry)}`,
      done: { what: 'removed', name: describeEntry(entry) },
      sql,
      optional: true,
      transaction: 'withdrawal',
      pauseMs: AUDIT_LIFE_MS,
      // Asked this late because its first reader may have come since the plan.
      pauseIf: `select from mcd.catalogue where id = ${literal(entry.id)} and used_at is not null and (
        used_at > now() - interval '${KEPT_SECONDS} s' or exists (select from mcd.listings l where l.entry = id and listed))`,
    };
  });
}

function leavingSeal({ tables: [table = ''], definitions }: WatchEntry, staying: CatalogueEntry[]): string {
  const shared = ofKind(staying, 'watch').flatMap((other) =>
    other.tables.includes(table) ? other.definitions : [],
  );
  const own = textArray(definitions.filter((definition) => !shared.includes(definition)));
  return `update mcd.seals set epoch = gen_random_uuid(), definitions = array(select d from unnest(definitions) d where d <> all (${own}))
  where subject = ${literal(tableSubject(table))};`;
}

/**
 * Without `watch: auto`, a version leaves its values under keys that other versions share. So its seal goes to the
 * newest of those, broken, and is mended with a sweep.
 */
function endingVersion({ id, key, auto }: LookupEntry, staying: CatalogueEntry[]): string | undefined {
  if (auto) return unsealing(versionSubject(id));
  const subject = lookupSubject(key);
  const heir = ofKind(staying, 'lookup').findLast(
    (other) => !other.auto && lookupSubject(other.key) === subject,
  );
  return (
    heir &&
    `update mcd.seals set epoch = gen_random_uuid(), definitions = ${textArray([heir.definition, heir.id])},
  broken = ${literal(`the version of lookup ${key} that was cached has been removed`)}
  where subject = ${literal(subject)} and definitions[2] = ${literal(id)};`
  );
}
