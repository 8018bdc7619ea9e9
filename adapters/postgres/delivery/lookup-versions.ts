// The active invalidator's copy of the catalogue's lookups with `watch: auto`, of every owner, and of what pools have learnt.
import { type KeyTemplate, matchKey, parseKeyTemplate } from '../../../src/common/key-template.js';
import { valueNamesOf } from '../../../src/lookups/auto/auto-lookup.js';
import type { Queryable } from '../connection/session.js';
import type { LookupEntry } from '../formats/catalogue.js';
import { dependenciesIn } from '../formats/learnt.js';
import type { TableDependency } from '../formats/rules.js';

/** An entry that has been removed only costs needless deletes, so that is noticed at leisure. */
const RELOAD_MS = 10_000;

export interface Dependent {
  lookup: Pick<LookupEntry, 'id'>;
  dependency: TableDependency;
}

export class LookupVersions {
  #byTable = new Map<string, Dependent[]>();
  #all: { lookup: LookupEntry; pattern: KeyTemplate }[] = [];
  #serial: string | null | undefined;
  #reloadAt = 0;
  #count = 0;

  constructor(readonly db: Queryable) {}

  /** `serial` is the catalogue's highest in the snapshot of a batch. Afterwards the copy has every entry that this had. */
  async catchUp(serial: string | null): Promise<void> {
    if (serial === this.#serial && performance.now() < this.#reloadAt) return;
    this.#reloadAt = performance.now() + RELOAD_MS;
    const [{ count } = { count: 0 }] = await this.db.query<{ count: number }>(
      `select ((select count(*) from mcd.catalogue) + (select count(*) from mcd.learnt))::int as count`,
    );
    if (serial === this.#serial && count === this.#count) return;
    const rows = await this.db.query<{ lookup: LookupEntry }>(
      `select entry as lookup from mcd.catalogue where entry ? 'auto'`,
    );
    const learnt = await this.db.query<{ id: string; rules: unknown; readable: string[] }>(
      `select id, rules, readable from mcd.learnt`,
    );
    [this.#serial, this.#count] = [serial, count];
    this.#all = rows.map(({ lookup }) => ({ lookup, pattern: parseKeyTemplate(lookup.key) }));
    this.#byTable = new Map();
    const add = (id: string, dependencies: TableDependency[]) => {
      for (const dependency of dependencies)
        if (!this.#byTable.get(dependency.table)?.push({ lookup: { id }, dependency }))
          this.#byTable.set(dependency.table, [{ lookup: { id }, dependency }]);
    };
    for (const { lookup } of rows)
      add(lookup.id, lookup.auto?.plan.poolTables ? [] : (lookup.auto?.dependencies ?? []));
    // These come last, so that their joins take no time from those of lookups.
    for (const { id, rules, readable } of learnt) add(id, dependenciesIn(rules, readable, id));
  }

  dependentsOf(table: string): Dependent[] {
    return this.#byTable.get(table) ?? [];
  }

  byId(id: string): LookupEntry | undefined {
    return this.#all.find(({ lookup }) => lookup.id === id)?.lookup;
  }

  /** The items that hold a key's value, for `memcache_delete` of a key that such a lookup owns. */
  valuesBehind(key: Buffer | null): string[] {
    if (this.#all.length === 0) return [];
    const text = String(key);
    return this.#all.flatMap(({ lookup, pattern }) => {
      const parameters = matchKey(pattern, text);
      return parameters ? valueNamesOf(lookup.id, lookup.written, parameters) : [];
    });
  }
}
