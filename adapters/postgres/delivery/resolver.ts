// Applies every lookup's rules to the changed rows in a batch, and gives the names of the items to delete.
import { OWN_KEYS } from '../../../src/client/placement/keys.js';
import type { Logger } from '../../../src/common/log.js';
import { generationNames, lookupId } from '../../../src/formats/stored-names.js';
import type { Queryable } from '../connection/session.js';
import { parseChange, sourcesIn } from '../formats/changes.js';
import { MAX_KEYS_BY_NAME, namesFor, type Rule, retiredBy } from '../formats/rules.js';
import { Joins } from './joins.js';
import { LookupVersions } from './lookup-versions.js';
import type { Batch, Entry, Outbox } from './outbox.js';

/** While a server's work is parked, each name may become a row there, so retiring is soon the smaller step. */
const MAX_NAMES_TO_PARK = 100;
const OWN_START = OWN_KEYS.charCodeAt(0);

/** What a batch does to one version of a lookup. What comes of it is acknowledged with the `first` entry. */
interface Effect {
  first: Entry;
  /** For each rule, the texts that it starts from. Undefined if the lookup is retired. */
  rows: Map<Rule, string[][]> | undefined;
}

interface Work {
  /** Those that name their keys. */
  entries: Entry[];
  effects: Map<string, Effect>;
}

export interface ResolverOptions {
  /** Told whenever all values of a lookup are retired, with its id. */
  onRetired?(lookupId: string): void;
}

export class Resolver {
  readonly #versions: LookupVersions;
  readonly #joins: Joins;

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
    const maxNames = isParking ? MAX_NAMES_TO_PARK : MAX_KEYS_BY_NAME;
    const first = await outbox.read();
    if (first.entries.length === 0) return { batch: first, entries: [] };
    const work = await this.#sort(first);
    const needsJoins = [...work.effects.values()].some(({ rows }) =>
      [...(rows?.keys() ?? [])].some(({ query }) => query),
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
    const effectOn = (id: string, first: Entry) => {
      const effect = work.effects.get(id) ?? { first, rows: new Map() };
      work.effects.set(id, effect);
      return effect;
    };

    for (const entry of batch.entries) {
      const { op, key, value } = entry;
      const retired = op === 'delete' && key?.[0] === OWN_START ? retiredBy(String(key)) : undefined;
      if (retired) effectOn(retired, entry).rows = undefined;
      else if (op !== 'change') {
        work.entries.push(entry);
        if (op === 'delete')
          work.entries.push(...this.#versions.valuesBehind(key).map((name) => deleting(name, entry)));
      } else {
        const change = parseChange(value);
        for (const { lookup, dependency } of this.#versions.dependentsOf(String(key))) {
          const found = sourcesIn(change, dependency);
          if (found?.length === 0) continue;
          const effect = effectOn(lookup.id, entry);
          if (!found || !dependency.rule) effect.rows = undefined;
          else if (!effect.rows?.has(dependency.rule)) effect.rows?.set(dependency.rule, found);
          else effect.rows.get(dependency.rule)?.push(...found);
        }
      }
    }
    return work;
  }

  async #resolve({ entries, effects }: Work, maxNames: number): Promise<Entry[]> {
    for (const [id, { first, rows }] of effects) {
      const names = rows && (await this.#follow(id, rows, maxNames));
      for (const name of names ?? generationNames(id)) entries.push(deleting(name, first));
      const pattern = this.#versions.byId(id)?.key;
      if (!names) this.options.onRetired?.(pattern === undefined ? id : lookupId(pattern));
    }
    return entries;
  }

  /** Undefined if they are too many, or a join cannot be followed. */
  async #follow(
    id: string,
    rowsByRule: Map<Rule, string[][]>,
    maxNames: number,
  ): Promise<Set<string> | undefined> {
    const names = new Set<string>();
    for (const [rule, all] of rowsByRule) {
      // An update that leaves the links as they were gives each row twice.
      const rows = [...new Map(all.map((texts) => [texts.join('\0'), texts])).values()];
      if (rows.length > MAX_KEYS_BY_NAME) return undefined;
      const found = rule.query === undefined ? rows : await this.#joins.follow(rule, rows);
      if (!found) return undefined;
      for (const name of namesFor(id, rule, found)) names.add(name);
      if (names.size > maxNames) return undefined;
    }
    return names;
  }
}

function deleting(name: string, { id, age }: Entry): Entry {
  return { id, age, op: 'delete', key: Buffer.from(name), value: null, ttl: null, derived: true };
}
