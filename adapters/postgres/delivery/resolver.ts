// Turns what triggers queue for lookups with `watch: auto` into the names of the items to delete.
import { isUtf8 } from 'node:buffer';
import { OWN_KEYS } from '../../../src/client/placement/keys.js';
import { fillKey, type KeyTemplate, matchKey, parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Logger } from '../../../src/common/log.js';
import type { Lookup } from '../../../src/config/schema.js';
import { fold, generationNames, prefixesOf, tagName, valueName } from '../../../src/formats/stored-names.js';
import { valueNamesOf } from '../../../src/lookups/auto/auto-lookup.js';
import { MAX_PREFIX_LENGTH } from '../../../src/lookups/auto/longest-prefix.js';
import type { Queryable } from '../connection/session.js';
import { MAX_KEYS_BY_NAME, parseWorkKey, type Rule } from '../formats/rules.js';
import { Joins } from './joins.js';
import type { Batch, Entry, Outbox } from './outbox.js';

/** While a server's work is parked, each name may become a row there, so retiring is soon the smaller step. */
const MAX_NAMES_TO_PARK = 100;

/** The changes that one rule is to follow. What comes of them is acknowledged with the first. */
interface Changes {
  lookupId: string;
  first: Entry;
  rows: string[][];
}

interface Parsed {
  entry: Entry;
  /** Undefined for an ordinary key. */
  work: ReturnType<typeof parseWorkKey>;
}

export interface ResolverOptions {
  lookups?: Lookup[];
  /** Told whenever all values of a lookup are retired, with its id. */
  onRetired?(lookupId: string): void;
}

export class Resolver {
  readonly #rules = new Map<string, Rule>();
  readonly #patterns: { lookup: Lookup; pattern: KeyTemplate }[];
  readonly #joins: Joins;

  constructor(
    readonly db: Queryable & { url: string },
    log: Logger,
    readonly options: ResolverOptions,
  ) {
    this.#joins = new Joins(db.url, log);
    this.#patterns = (options.lookups ?? [])
      .filter(({ watch }) => watch === 'auto')
      .map((lookup) => ({ lookup, pattern: parseKeyTemplate(lookup.key) }));
  }

  /**
   * Reads a batch, and gives the entries to deliver for it. Joins are followed now, after the commit: a trigger would
   * miss a link that another transaction was making. Whatever cannot be followed retires its lookup.
   */
  async read(outbox: Outbox, isParking: boolean): Promise<{ batch: Batch; entries: Entry[] }> {
    const maxNames = isParking ? MAX_NAMES_TO_PARK : MAX_KEYS_BY_NAME;
    const first = await outbox.read();
    const parsed = parse(first);
    if (!(await this.#needsJoins(parsed)))
      return { batch: first, entries: await this.#resolve(parsed, maxNames) };
    // A link that a later commit has cut would be missed, and its key cleared only with that commit's work.
    // So the joins share a snapshot with a batch that has all the work there is.
    try {
      const again = first.complete ? await this.#joins.begin((session) => outbox.read(session)) : undefined;
      if (!again?.complete) await this.#joins.end();
      return { batch: again ?? first, entries: await this.#resolve(again ? parse(again) : parsed, maxNames) };
    } finally {
      await this.#joins.end();
    }
  }

  async #needsJoins(parsed: Parsed[]): Promise<boolean> {
    const ids = new Set(parsed.flatMap(({ work }) => work?.change?.ruleId ?? []));
    for (const id of ids) if ((await this.#rule(id))?.query) return true;
    return false;
  }

  async #resolve(parsed: Parsed[], maxNames: number): Promise<Entry[]> {
    const resolved: Entry[] = [];
    const byRule = new Map<string, Changes>();
    const retired = new Map<string, Entry>();
    const clear = (entry: Entry, names: Iterable<string>) => {
      for (const name of names)
        resolved.push({ ...entry, op: 'delete', key: Buffer.from(name), derived: true });
    };

    for (const { entry, work } of parsed) {
      if (!work) {
        resolved.push(entry);
        if (entry.op === 'delete' && this.#patterns.length > 0)
          clear(entry, this.#valuesBehind(String(entry.key)));
      } else if (!work.change) retired.set(work.lookupId, retired.get(work.lookupId) ?? entry);
      else {
        const changes = byRule.get(work.change.ruleId) ?? { lookupId: work.lookupId, first: entry, rows: [] };
        byRule.set(work.change.ruleId, changes);
        changes.rows.push(work.change.texts);
      }
    }

    for (const [id, changes] of byRule) {
      if (retired.has(changes.lookupId)) continue;
      const names = await this.#follow(id, changes);
      if (names && names.size <= maxNames) clear(changes.first, names);
      else retired.set(changes.lookupId, changes.first);
    }
    for (const [lookupId, entry] of retired) {
      clear(entry, generationNames(lookupId));
      this.options.onRetired?.(lookupId);
    }
    return resolved;
  }

  close(): void {
    this.#joins.close();
  }

  /** For `memcache_delete` of a key that such a lookup owns. */
  #valuesBehind(key: string): string[] {
    return this.#patterns.flatMap(({ lookup, pattern }) => {
      const parameters = matchKey(pattern, key);
      return parameters ? valueNamesOf(lookup, parameters) : [];
    });
  }

  async #follow(id: string, { lookupId, rows }: Changes): Promise<Set<string> | undefined> {
    const rule = await this.#rule(id);
    const found = rule?.query === undefined ? rows : await this.#joins.follow(rule, rows);
    if (!rule || !found) return undefined;
    const template = parseKeyTemplate(rule.pattern);
    const nameOf = (texts: string[]) =>
      rule.namesValue ? valueName(fillKey(template, texts)) : tagName(lookupId, rule.tag, texts);
    return new Set((rule.prefixes ? found.flatMap((texts) => withPrefixes(rule, texts)) : found).map(nameOf));
  }

  /** Undefined for a rule that `install` has replaced since. */
  async #rule(id: string): Promise<Rule | undefined> {
    if (!this.#rules.get(id)) {
      const [row] = await this.db.query<{ rule: Rule }>('select rule from mcd.rules where id = $1', [id]);
      if (row) this.#rules.set(id, row.rule);
    }
    return this.#rules.get(id);
  }
}

const OWN_START = OWN_KEYS.charCodeAt(0);

const parse = ({ entries }: Batch): Parsed[] => entries.map((entry) => ({ entry, work: workOf(entry) }));

function workOf({ op, key }: Entry) {
  const work = op === 'delete' && key?.[0] === OWN_START ? parseWorkKey(String(key)) : undefined;
  // A database in SQL_ASCII can hold bytes that are no text, and so cannot be sent back to it.
  return work && key && !isUtf8(key) ? { lookupId: work.lookupId, change: undefined } : work;
}

function withPrefixes({ tag }: Rule, texts: string[]): string[][] {
  const last = fold(texts.at(-1) ?? '', tag.at(-1)?.likeness ?? 'exact');
  return prefixesOf(last, MAX_PREFIX_LENGTH).map((prefix) => [...texts.slice(0, -1), prefix]);
}
