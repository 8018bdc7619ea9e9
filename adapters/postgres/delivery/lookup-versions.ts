// The active invalidator's copy of the catalogue's lookups with `watch: auto`, of every owner.
import { type KeyTemplate, matchKey, parseKeyTemplate } from '../../../src/common/key-template.js';
import { valueNamesOf } from '../../../src/lookups/auto/auto-lookup.js';
import type { Queryable } from '../connection/session.js';
import type { LookupEntry } from '../formats/catalogue.js';
import type { TableDependency } from '../formats/rules.js';

/** An entry that has been removed only costs needless deletes, so that is noticed at leisure. */
const RELOAD_MS = 10_000;

export interface Dependent {
  lookup: LookupEntry;
  dependency: TableDependency;
}

export class LookupVersions {
  #byTable = new Map<string, Dependent[]>();
  #all: { lookup: LookupEntry; pattern: KeyTemplate }[] = [];
  #serial: number | null | undefined;
  #reloadAt = 0;
  #count = 0;

  constructor(readonly db: Queryable) {}

  /** `serial` is the catalogue's highest in the snapshot of a batch. Afterwards the copy has every entry that this had. */
  async catchUp(serial: number | null): Promise<void> {
    if (serial === this.#serial && performance.now() < this.#reloadAt) return;
    this.#reloadAt = performance.now() + RELOAD_MS;
    const [{ count } = { count: 0 }] = await this.db.query<{ count: number }>(
      'select count(*)::int from mcd.catalogue',
    );
    if (serial === this.#serial && count === this.#count) return;
    const rows = await this.db.query<{ lookup: LookupEntry }>(
      `select entry as lookup from mcd.catalogue where entry ? 'auto'`,
    );
    [this.#serial, this.#count] = [serial, count];
    this.#all = rows.map(({ lookup }) => ({ lookup, pattern: parseKeyTemplate(lookup.key) }));
    this.#byTable = new Map();
    for (const { lookup } of rows)
      for (const dependency of lookup.auto?.dependencies ?? [])
        this.#byTable.set(dependency.table, [...this.dependentsOf(dependency.table), { lookup, dependency }]);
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
