// Turns what triggers queue for lookups with `watch: auto` into the names of the items to delete.
import { OWN_KEYS } from '../../../src/client/placement/keys.js';
import { messageOf } from '../../../src/common/errors.js';
import { fillKey, type KeyTemplate, matchKey, parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Logger } from '../../../src/common/log.js';
import type { Lookup } from '../../../src/config/schema.js';
import { valueNamesOf } from '../../../src/lookups/auto/auto-lookup.js';
import { MAX_PREFIX_LENGTH } from '../../../src/lookups/auto/longest-prefix.js';
import {
  fold,
  generationNames,
  prefixesOf,
  tagName,
  valueName,
} from '../../../src/lookups/auto/stored-names.js';
import { MAX_KEYS_BY_NAME, parseWorkKey, type Rule } from '../auto/rules.js';
import { type Queryable, Session, sqlState } from '../connect.js';
import { CANONICAL_STYLE } from '../key-style.js';
import type { Entry } from './outbox.js';

/** How long the joins of one batch may keep the other keys waiting. */
const BUDGET_MS = 500;
/** A rule that has failed or been too slow is not tried again for this long. */
const REST_MS = 5000;

// Row security would hide links, so it makes the query fail instead.
const SESSION_SETTINGS = [
  'search_path = pg_catalog, pg_temp',
  'default_transaction_read_only = on',
  'row_security = off',
  'jit = off',
  'lock_timeout = 50',
  `statement_timeout = ${BUDGET_MS}`,
  ...CANONICAL_STYLE,
].map((setting) => `set ${setting};`);

/** The changes that one rule is to follow. What comes of them is acknowledged with the first. */
interface Changes {
  lookupId: string;
  first: Entry;
  rows: string[][];
}

export interface ResolverOptions {
  lookups?: Lookup[];
  /** Told whenever all values of a lookup are retired, with its id. */
  onRetired?(lookupId: string): void;
}

export class Resolver {
  readonly #rules = new Map<string, Rule>();
  readonly #restingUntil = new Map<string, number>();
  readonly #patterns: { lookup: Lookup; pattern: KeyTemplate }[];
  /** Its own, since it reads users' tables, under other settings than the outbox needs. */
  #session: Session | undefined;
  #closed = false;

  constructor(
    readonly db: Queryable & { url: string },
    readonly log: Logger,
    readonly options: ResolverOptions,
  ) {
    this.#patterns = (options.lookups ?? [])
      .filter(({ watch }) => watch === 'auto')
      .map((lookup) => ({ lookup, pattern: parseKeyTemplate(lookup.key) }));
  }

  /**
   * The entries to deliver in the place of these. Joins are followed now, after the commit: a trigger would miss a
   * link that another transaction was making. Whatever cannot be followed retires its lookup.
   */
  async resolve(entries: Entry[]): Promise<Entry[]> {
    const resolved: Entry[] = [];
    const byRule = new Map<string, Changes>();
    const retired = new Map<string, Entry>();
    const clear = (entry: Entry, names: Iterable<string>) => {
      for (const name of names)
        resolved.push({ ...entry, op: 'delete', key: Buffer.from(name), derived: true });
    };

    for (const entry of entries) {
      const work = entry.op === 'delete' && isOwn(entry.key) ? parseWorkKey(String(entry.key)) : undefined;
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

    const budget = { leftMs: BUDGET_MS };
    for (const [id, changes] of byRule) {
      if (retired.has(changes.lookupId)) continue;
      const names = await this.#follow(id, changes, budget);
      if (names) clear(changes.first, names);
      else retired.set(changes.lookupId, changes.first);
    }
    for (const [lookupId, entry] of retired) {
      clear(entry, generationNames(lookupId));
      this.options.onRetired?.(lookupId);
    }
    return resolved;
  }

  close(): void {
    this.#closed = true;
    this.#session?.close();
  }

  /** For `memcache_delete` of a key that such a lookup owns. */
  #valuesBehind(key: string): string[] {
    return this.#patterns.flatMap(({ lookup, pattern }) => {
      const parameters = matchKey(pattern, key);
      return parameters ? valueNamesOf(lookup, parameters) : [];
    });
  }

  async #follow(
    id: string,
    { lookupId, rows }: Changes,
    budget: { leftMs: number },
  ): Promise<Set<string> | undefined> {
    const rule = await this.#rule(id);
    const found = rule?.query === undefined ? rows : await this.#join(id, rule, rows, budget);
    if (!rule || !found || found.length > MAX_KEYS_BY_NAME) return undefined;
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

  async #join(
    id: string,
    { query = '', pattern }: Rule,
    rows: string[][],
    budget: { leftMs: number },
  ): Promise<string[][] | undefined> {
    if (budget.leftMs <= 0 || performance.now() < (this.#restingUntil.get(id) ?? 0)) return undefined;
    let started = performance.now();
    try {
      const session = await this.#connect();
      started = performance.now();
      const columns = (rows[0] ?? []).map((_, at) => rows.map((row) => row[at]));
      const found = await session.query<{ texts: (string | null)[] }>(query, columns);
      // A NULL equals no parameter. Too many rows are passed on as they are, since the limit may have cut others off.
      const all = found.map(({ texts }) => texts as string[]);
      return all.length > MAX_KEYS_BY_NAME
        ? all
        : all.filter((texts) => texts.every((text) => text !== null));
    } catch (error) {
      if (!/^(2|4|55P03|57014)/.test(sqlState(error))) this.#session = void this.#session?.close();
      else if (sqlState(error) !== '55P03') this.#restingUntil.set(id, performance.now() + REST_MS);
      this.log.warn(
        { lookup: pattern, error: messageOf(error), remedy: 'see "mcdbridge explain" for a missing index' },
        'cannot follow a change to its keys, so the whole lookup is retired',
      );
      return undefined;
    } finally {
      budget.leftMs -= performance.now() - started;
    }
  }

  async #connect(): Promise<Session> {
    if (!this.#session) {
      this.#session = await Session.open(this.db.url, 'joins', 4 * BUDGET_MS);
      if (this.#closed) this.#session.close();
      await this.#session.query(SESSION_SETTINGS.join(' '));
    }
    return this.#session;
  }
}

const OWN_START = Buffer.from(OWN_KEYS);
const isOwn = (key: Buffer | null) => key !== null && key[0] === OWN_START[0] && key.includes(OWN_START);

function withPrefixes({ tag }: Rule, texts: string[]): string[][] {
  const last = fold(texts.at(-1) ?? '', tag.at(-1)?.likeness ?? 'exact');
  return prefixesOf(last, MAX_PREFIX_LENGTH).map((prefix) => [...texts.slice(0, -1), prefix]);
}
