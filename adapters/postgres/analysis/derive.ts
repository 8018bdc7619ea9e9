// From a lookup in a config to its entry in the catalogue.
import pg from 'pg';
import type { Lookup } from '../../../src/config/schema.js';
import type { Queryable, Session } from '../connection/session.js';
import type { Context, Definitions, LookupEntry } from '../formats/catalogue.js';
import { digest, lookupSubject } from '../formats/seal-names.js';
import { type Analysis, analyze } from './analyze.js';
import { planAutoLookup } from './auto-plan.js';
import { contextFor, readContext } from './context.js';
import { readDefinitions } from './definitions.js';
import { remembering } from './remembering.js';

export interface Derived {
  entry: LookupEntry;
  analysis: Analysis;
  definitions: Definitions;
}

/** For one pass over some lookups, under one `search_path`. */
export class Deriver {
  readonly #db: Session;
  readonly #catalog: Queryable;

  constructor(db: Session) {
    this.#db = db;
    this.#catalog = remembering(db);
  }

  /** Takes on an installer's `search_path`, for the rest of the transaction. */
  async adopt({ path }: Context): Promise<void> {
    await this.#db.query(`select set_config('search_path', $1, true)`, [
      path.map(pg.escapeIdentifier).join(', '),
    ]);
  }

  /** `lookup` has its ttl filled in. Rejects if its query is not valid, or `watch: auto` cannot keep it true. */
  async derive(lookup: Lookup, definition: string): Promise<Derived> {
    const planned = lookup.watch && (await planAutoLookup(this.#db, lookup, 0, this.#catalog));
    const analysis = planned?.analysis ?? (await analyze(this.#db, lookup.query, this.#catalog));
    const dependencies =
      planned?.dependencies.map(({ path, joinPath, listsPrefixes, ...stored }) => stored) ?? [];
    const declared = planned?.dependencies.filter(({ path }) => !path).map(({ table }) => table) ?? [];
    const guarded = [...new Set([...analysis.guarded, ...declared])].sort();
    const session = await readContext(this.#catalog);
    const context = contextFor(session, guarded);
    const policies = Object.entries(context.policies).sort();
    const entry: LookupEntry = {
      kind: 'lookup',
      id: digest(lookupSubject(lookup.key), definition, analysis.meaning, declared, policies).slice(0, 12),
      tables: [...new Set(dependencies.map(({ table }) => table))],
      key: lookup.key,
      definition,
      context,
      role: session.role,
      guarded,
      unwatched: planned && analysis.inBodies.tables.filter((table) => !declared.includes(table)),
      auto: planned && {
        plan: planned.forReaders,
        dependencies,
        mentions:
          lookup.settings &&
          analysis.paths
            .map(({ scan }) => scan.relation.name)
            .sort()
            .join(),
      },
      written: lookup,
    };
    const definitions = await readDefinitions(this.#catalog, analysis, declared);
    // As it will come back from the database.
    return { entry: JSON.parse(JSON.stringify(entry)), analysis, definitions };
  }
}
