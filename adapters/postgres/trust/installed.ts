import type { AuditRecords, SealRecord } from '../formats/audit-records.js';
import { type LookupEntry, ofKind, type Public, type WatchEntry } from '../formats/catalogue.js';
import { isTableSubject, lookupSubject, versionSubject } from '../formats/seal-names.js';

export type Version = Public<LookupEntry>;

/** The seals and the catalogue, as a reader last fetched them. */
export class Installed {
  readonly seals: Map<string, SealRecord>;
  readonly watches: Public<WatchEntry>[];
  /** The tables that have a `refresh`. */
  readonly refreshed: string[];
  readonly tableSeals: SealRecord[];
  readonly #byId = new Map<string, Version>();
  readonly #byDefinition = new Map<string, Version[]>();

  constructor(
    readonly version: string,
    { seals, catalogue }: Pick<AuditRecords, 'seals' | 'catalogue'>,
  ) {
    this.seals = new Map(seals?.map((seal) => [seal.subject, seal]));
    this.tableSeals = seals?.filter(({ subject }) => isTableSubject(subject)) ?? [];
    this.watches = ofKind(catalogue ?? [], 'watch');
    this.refreshed = ofKind(catalogue ?? [], 'refresh').flatMap(({ tables }) => tables);
    for (const entry of ofKind(catalogue ?? [], 'lookup')) {
      const name = lookupSubject(entry.key) + entry.definition;
      this.#byId.set(entry.id, entry);
      this.#byDefinition.set(name, [entry, ...(this.#byDefinition.get(name) ?? [])]);
    }
  }

  /** Those of a lookup as a config has it, newest first. They differ in what its names resolve to. */
  versionsOf(subject: string, definition: string): Version[] {
    return this.#byDefinition.get(subject + definition) ?? [];
  }

  /** Undefined if it has none. Of the versions of a lookup without `watch: auto`, only one has. */
  sealOf({ id, key, auto }: Version): SealRecord | undefined {
    const seal = this.seals.get(auto ? versionSubject(id) : lookupSubject(key));
    return seal?.entry === id ? seal : undefined;
  }

  lookup(id: string): Version | undefined {
    return this.#byId.get(id);
  }
}
