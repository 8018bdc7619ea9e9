// Applies every lookup's rules to the changed rows in a batch, and gives the names of the items to delete.
import { OWN_KEYS } from '../../../src/client/placement/keys.js';
import type { Logger } from '../../../src/common/log.js';
import { generationNames, lookupId } from '../../../src/formats/stored-names.js';
import type { Queryable } from '../connection/session.js';
import { mergeChanges, sourcesIn } from '../formats/changes.js';
import { eachName, MAX_DECK_NAMES, MAX_KEYS_BY_NAME, type Rule, retiredBy } from '../formats/rules.js';
import { Joins } from './joins.js';
import { LookupVersions } from './lookup-versions.js';
import type { Batch, Entry, Outbox } from './outbox.js';

/** While a server's work is parked, each name may become a row there, so retiring is soon the smaller step. */
const MAX_NAMES_TO_PARK = 100;
const OWN_START = OWN_KEYS.charCodeAt(0);

/** For each rule of a lookup, the texts that it starts from. */
type Sources = Map<Rule, string[][]>;

interface Work {
  /** Those that name their keys. */
  entries: Entry[];
  /** By the id of a lookup's version. */
  effects: Map<string, Sources | 'retire'>;
  /** The oldest of the rows behind the effects. What comes of those is acknowledged, or parked, with it. */
  cause?: Entry;
}

export interface ResolverOptions {
  /** Told whenever all values of a lookup are retired, with its id. */
  onRetired?(lookupId: string): void;
}

export class Resolver {
  readonly #versions: LookupVersions;
  readonly #joins: Joins;
  #isFirstBatch = true;

  constructor(
    db: Queryable & { url: string },
    log: Logger,
    readonly options: ResolverOptions,
  ) {
    this.#versions = new LookupVersions(db);
    this.#joins = new Joins(db.url, log);
  }

  /**
   * Reads a batch, and gives the entries to deliver for it. Joins are followed now, after the commit: a trigger would
   * miss a link that another transaction was making. Whatever cannot be followed retires its lookup.
   */
  async read(outbox: Outbox, isParking: boolean): Promise<{ batch: Batch; entries: Entry[] }> {
    // The last session may have ended on this batch, as when a deck's names took too long to park.
    const maxNames = isParking ? MAX_NAMES_TO_PARK : this.#isFirstBatch ? MAX_KEYS_BY_NAME : MAX_DECK_NAMES;
    this.#isFirstBatch = false;
    const first = await outbox.read();
    if (first.entries.length === 0) return { batch: first, entries: [] };
    const work = await this.#sort(first);
    const needsJoins = [...work.effects.values()].some(
      (effect) => effect !== 'retire' && [...effect.keys()].some(({ query }) => query),
    );
    if (!needsJoins) return { batch: first, entries: await this.#resolve(work, maxNames) };
    // A link that a later commit has cut would be missed, and its key cleared only with that commit's work.
    // So the joins share a snapshot with a batch that has all the work there is.
    try {
      const again = first.complete ? await this.#joins.begin((session) => outbox.read(session)) : undefined;
      if (!again?.complete) await this.#joins.end();
      return {
        batch: again ?? first,
        entries: await this.#resolve(again ? await this.#sort(again) : work, maxNames),
      };
    } finally {
      await this.#joins.end();
    }
  }

  close(): void {
    this.#joins.close();
  }

  async #sort(batch: Batch): Promise<Work> {
    await this.#versions.catchUp(batch.catalogue);
    const work: Work = { entries: [], effects: new Map() };
    const recordsByTable = new Map<string, (Buffer | null)[]>();
    for (const entry of batch.entries) {
      const { op, key, value } = entry;
      const retired = op === 'delete' && key?.[0] === OWN_START ? retiredBy(String(key)) : undefined;
      if (retired) {
        work.cause ??= entry;
        work.effects.set(retired, 'retire');
      } else if (op === 'change') {
        work.cause ??= entry;
        const table = String(key);
        if (!recordsByTable.get(table)?.push(value)) recordsByTable.set(table, [value]);
      } else {
        work.entries.push(entry);
        if (op === 'delete')
          for (const name of this.#versions.valuesBehind(key)) work.entries.push(deleting(name, entry));
      }
    }
    for (const [table, records] of recordsByTable) this.#addEffects(work, table, records);
    return work;
  }

  #addEffects({ effects }: Work, table: string, records: (Buffer | null)[]): void {
    for (const change of mergeChanges(records))
      for (const { lookup, dependency } of this.#versions.dependentsOf(table)) {
        const effect: Sources | 'retire' = effects.get(lookup.id) ?? new Map();
        const [found, { rule }] = [sourcesIn(change, dependency), dependency];
        if (effect === 'retire' || found?.length === 0) continue;
        effects.set(
          lookup.id,
          found && rule ? effect.set(rule, found.concat(effect.get(rule) ?? [])) : 'retire',
        );
      }
  }

  async #resolve({ entries, effects, cause }: Work, maxNames: number): Promise<Entry[]> {
    if (!cause) return entries;
    for (const [id, effect] of effects) {
      const names = effect === 'retire' ? undefined : await this.#follow(id, effect, maxNames);
      for (const name of names ?? generationNames(id)) entries.push(deleting(name, cause));
      const pattern = this.#versions.byId(id)?.key;
      if (!names) this.options.onRetired?.(pattern === undefined ? id : lookupId(pattern));
    }
    return entries;
  }

  /** Undefined if they are too many, or a join cannot be followed. */
  async #follow(id: string, sources: Sources, maxNames: number): Promise<Set<string> | undefined> {
    const names = new Set<string>();
    for (const [rule, all] of sources) {
      // Where a row simply names its value, `names` drops the duplicates at less cost.
      const isDirect = rule.namesValue && !rule.query && !rule.prefixes && all.length <= MAX_KEYS_BY_NAME;
      const rows = isDirect ? all : [...new Map(all.map((texts) => [JSON.stringify(texts), texts])).values()];
      // A row whose prefix has changed is here twice, as it was and as it is.
      if (rows.length > (rule.prefixes ? 2 : 1) * MAX_KEYS_BY_NAME) return undefined;
      const found = rule.query === undefined ? rows : await this.#joins.follow(rule, rows);
      if (!found) return undefined;
      const most = rule.prefixes ? maxNames : Math.min(maxNames, MAX_KEYS_BY_NAME);
      for (const name of eachName(id, rule, found)) if (names.add(name).size > most) return undefined;
    }
    return names;
  }
}

function deleting(name: string, { id, age }: Entry): Entry {
  return { id, age, op: 'delete', key: null, value: null, ttl: null, derivedKey: name };
}
