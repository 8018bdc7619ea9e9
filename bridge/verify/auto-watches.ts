// For values that no server lists: how to build their names from rows, where the lookup has `watch: auto`.
import pg from 'pg';
import { planAutoLookups } from '../../adapters/postgres/analysis/index.js';
import type { Session } from '../../adapters/postgres/connection/index.js';
import { inReadOnlyTransaction } from '../../adapters/postgres/connection/index.js';
import { fillKey, parseKeyTemplate } from '../../src/common/key-template.js';
import type { Config, Watch } from '../../src/config/schema.js';
import { valueName } from '../../src/formats/stored-names.js';
import type { Lookups } from '../../src/lookups/reads/lookups.js';

/** `unbuilt` has the lookups whose keys no table's own columns spell. */
export async function autoWatches(
  db: Session,
  config: Config,
  lookups: Lookups,
): Promise<{ watches: Watch[]; unbuilt: string[] }> {
  const watches: Watch[] = [];
  const unbuilt: string[] = [];
  for (const { lookup, dependencies } of await inReadOnlyTransaction(db, () => planAutoLookups(db, config))) {
    const direct = dependencies.find(
      ({ rule, sources }) =>
        rule?.namesValue && !rule.query && !rule.prefixes && !/[{}]/.test(sources.join()),
    );
    const { id } = lookups.readerOf(lookup);
    if (!direct || id === undefined) {
      unbuilt.push(lookup.key);
      continue;
    }
    const literals = parseKeyTemplate(lookup.key).literals.map((text) => text.replace(/[{}]/g, '$&$&'));
    const columns = direct.sources.map((name) => `{${pg.escapeIdentifier(name)}}`);
    watches.push({ table: direct.table, keys: [valueName(id, fillKey({ literals, names: [] }, columns))] });
  }
  return { watches, unbuilt };
}
