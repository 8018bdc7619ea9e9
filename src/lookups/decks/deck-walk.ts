// Goes through every page of a deck, and fills those that are missing, many to a query.
import type { ByteString } from '../../common/bytes.js';
import { messageOf } from '../../common/errors.js';
import { performance } from '../../common/timers.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import { FAILED } from '../auto/gathered-reads.js';
import { isEntry } from '../auto/value-store.js';
import { Loader } from '../source/loader.js';
import type { DeckLookup } from './deck-lookup.js';
import { fillPages, loadPages } from './load-pages.js';
import { branchesOf, needsQuery, QUICK_FORK } from './page.js';
import { Stem } from './stem.js';

/** A query is sized to take this long, which is also how long it can hold up a migration. */
const QUERY_MS = 150;
/** The deadline of one. The first page of a deck takes a scan of its index. */
const TIMEOUT_MS = 60_000;
const MAX_STEMS_AT_ONCE = 256;

export class DeckWalk {
  /** Pages that were found or stored. */
  cached = 0;
  /** Of those, the ones that it stored. */
  filled = 0;
  /** Pages that it could not store. What lies under one is not counted. */
  lacking = 0;
  /** Why the first of them is lacking. */
  problem: string | undefined;
  /** Whether one is lacking because this process cannot use PostgreSQL or memcached. */
  isCutOff = false;
  /** Whether a cached page leaves some of its numbers to the query. */
  needsQueries = false;
  queryMs = 0;
  /** The pages that are known of so far. More come to light until the walk ends. */
  known = 0;
  readonly #waiting: Stem[] = [];
  #stemsAtOnce = 16;
  #failure: Error | undefined;

  /** `allow` is asked before each batch, and says how many of its pages to visit. With none, the walk ends. */
  constructor(
    readonly reader: DeckLookup,
    readonly plan: ReaderPlan,
    readonly allow: (pages: number) => number | Promise<number>,
  ) {}

  /** On one connection of its own. Rejects if the database fails. */
  async run(): Promise<void> {
    const { loader, pattern } = this.reader;
    await loader.source.aside?.(async (source) => {
      const own = new Loader(source, loader.lookup, loader.defaultTtl);
      for (const tenant of await this.#listTenants(own)) {
        this.#add([new Stem({ plan: this.plan, pattern, tenant })]);
        if (!(await this.#walk(own))) return;
      }
    }, TIMEOUT_MS);
  }

  async #listTenants(loader: Loader): Promise<string[][]> {
    if (this.reader.pattern.names.length === 1) return [[]];
    if (!this.plan.prefixes?.tenants) throw new Error('its query compares a placeholder to no column');
    const { value = '[]' } = await loader.ask([], this.plan, 'tenants');
    return JSON.parse(value);
  }

  /** Two batches are under way, so that the database works on one while the other is stored. */
  async #walk(loader: Loader): Promise<boolean> {
    let previous: Promise<void> | undefined;
    try {
      while (this.#waiting.length > 0 || previous) {
        const wanted = Math.min(this.#waiting.length, this.#stemsAtOnce);
        const stems = this.#waiting.splice(0, await this.allow(wanted));
        if (wanted > 0 && stems.length === 0) return false;
        const earlier = previous;
        previous = stems.length > 0 ? this.#visit(loader, stems) : undefined;
        await earlier;
        if (this.#failure) throw this.#failure;
      }
      return true;
    } finally {
      await previous;
    }
  }

  /** Never rejects. */
  async #visit(loader: Loader, stems: Stem[]): Promise<void> {
    const addresses = stems.flatMap(({ leaf, fork }) => [leaf, fork]);
    const found = await this.reader.store.read(this.plan, addresses, (entries) => entries);
    const missing: Stem[] = [];
    for (const [at, stem] of stems.entries()) {
      const both = found.slice(2 * at, 2 * at + 2);
      const page = both.find(isEntry)?.body;
      if (page && page[0] !== QUICK_FORK) this.#note(stem, page);
      else if (both.includes(FAILED)) this.#cutOff('memcached is down, or is passed over');
      else missing.push(stem);
    }
    if (missing.length > 0) await this.#fill(loader, missing);
    else this.#stemsAtOnce = Math.min(2 * this.#stemsAtOnce, MAX_STEMS_AT_ONCE);
  }

  async #fill(loader: Loader, stems: Stem[]): Promise<void> {
    const { store, trust } = this.reader;
    const startedAt = performance.now();
    try {
      const pages = await fillPages(store, loader, this.plan, stems, true);
      const ms = performance.now() - startedAt;
      this.queryMs += ms;
      const fitting = Math.ceil((2 * QUERY_MS * stems.length) / ms);
      this.#stemsAtOnce = Math.min(fitting, 2 * this.#stemsAtOnce, MAX_STEMS_AT_ONCE);
      for (const [at, page] of pages.entries()) {
        if (page) this.filled++;
        if (page) this.#note(stems[at] as Stem, page);
        else if (trust.isCurrent) this.#lack();
        else this.#cutOff('PostgreSQL does not answer');
      }
    } catch (error) {
      await this.#narrowDown(loader, stems, error);
    }
  }

  /** Finds the few pages that a bad row spoils. */
  async #narrowDown(loader: Loader, stems: Stem[], error: unknown): Promise<void> {
    const [first] = stems;
    if (!first) return;
    // A query for no page reads no row. If even that fails, the fault is the database's.
    if (!this.#failure)
      await loadPages(loader, this.plan, first.deck.tenant, []).catch((cause) => (this.#failure = cause));
    if (this.#failure) this.lacking += stems.length;
    else if (stems.length > 1) {
      await this.#fill(loader, stems.slice(0, stems.length >> 1));
      await this.#fill(loader, stems.slice(stems.length >> 1));
    } else if (!first.mustFork) {
      first.mustFork = true;
      await this.#fill(loader, stems);
    } else this.#lack(messageOf(error));
  }

  #note(stem: Stem, page: ByteString): void {
    this.cached++;
    this.needsQueries ||= needsQuery(page);
    this.#add(branchesOf(page, stem.text).map((character) => stem.child(character)));
  }

  #add(stems: Stem[]): void {
    this.known += stems.length;
    for (const stem of stems) this.#waiting.push(stem);
  }

  #cutOff(reason: string): void {
    this.isCutOff = true;
    this.#lack(reason);
  }

  #lack(reason?: string): void {
    this.lacking++;
    this.problem ??= reason;
  }
}
