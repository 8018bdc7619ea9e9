// Dialled numbers rarely repeat, so what is cached is the deck itself, in pages.
import type { ByteString } from '../../common/bytes.js';
import { within } from '../../common/deadline.js';
import { ignore } from '../../common/errors.js';
import { MARK } from '../../formats/deck-names.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import type { Address } from '../../formats/stored-names.js';
import { type Absence, AutoLookup, decodeValue } from '../auto/auto-lookup.js';
import { FAILED } from '../auto/gathered-reads.js';
import { isEntry } from '../auto/value-store.js';
import { MAX_PAGE_PREFIXES } from '../source/source.js';
import type { ReadContext } from '../source/tracing.js';
import { FillPace } from './fill-pace.js';
import { type Hint, Hints } from './hints.js';
import { fillPages, loadPages } from './load-pages.js';
import { answerIn, BELOW, FORK, LEAF, UNCACHEABLE } from './page.js';
import { Stem } from './stem.js';

/** Of a lookup's deadline: how long a miss in a quiet time waits for its page, so that the next call hits. */
const FILL_WAIT_SHARE = 1 / 10;

/** The page's answer, or why there is none, with the stem at which the search ended. */
type Use<T> = (answer: ByteString | Absence, at: Hint) => T | Promise<T>;

/** Reads one lookup with `longestPrefix`. */
export class DeckLookup extends AutoLookup {
  readonly #hints = new Hints(this.pattern);
  readonly #pace = new FillPace();

  override passOver(parameters: string[]): Promise<Buffer | undefined> {
    this.counts.passedOver++;
    return this.#ask(parameters);
  }

  override async peek(parameters: string[]): Promise<{ value: Buffer | undefined } | Absence> {
    await this.trust.catchUp();
    const { plan } = this;
    if (!plan) return 'passed over';
    return this.#search(plan, this.#hints.root(plan, parameters), parameters.at(-1) ?? '', (answer) =>
      isAbsence(answer) ? answer : answer === UNCACHEABLE ? 'not cached' : { value: decodeValue(answer) },
    );
  }

  override async compare(parameters: string[]): Promise<'agrees' | 'differs' | Absence> {
    const found = await this.readItem(parameters);
    if (typeof found === 'string') return found;
    const { plan, body } = found;
    const stem = parameters.at(-1)?.slice(0, -1) ?? '';
    const question = { stem, most: body[0] === LEAF ? MAX_PAGE_PREFIXES : 0, listsOthers: body[0] === FORK };
    const [fresh] = await loadPages(this.loader, plan, parameters.slice(0, -1), [question]);
    // A fork stays true when the last prefix under it goes, but a leaf does not when more come.
    const from = body[0] === LEAF ? 0 : 1;
    return fresh?.body.slice(from) === body.slice(from) ? 'agrees' : 'differs';
  }

  protected override addressOf(plan: ReaderPlan, parameters: string[]): Address {
    const marked = parameters.at(-1) ?? '';
    const stem = Stem.of(
      { plan, pattern: this.pattern, tenant: parameters.slice(0, -1) },
      marked.slice(0, -1),
    );
    return marked.endsWith(MARK.leaf) ? stem.leaf : stem.fork;
  }

  protected override read(
    plan: ReaderPlan,
    key: string,
    parameters: string[],
    trace?: ReadContext,
    usesHints = true,
  ): Promise<Buffer | undefined> {
    const number = parameters.at(-1) ?? '';
    const root = this.#hints.root(plan, parameters);
    const start = usesHints ? this.#hints.deepest(root, number) : root;
    return this.#search(plan, start, number, (answer, at) => {
      if (answer === 'passed over') return this.passOver(parameters);
      if (answer !== 'not cached' && answer !== UNCACHEABLE)
        return this.counted('hits', key, at.stem.leaf, decodeValue(answer), trace);
      // A new deck may have its page under a shorter stem. That is worth a look if there is time, and before a failure.
      const isHinted = start !== root;
      if (isHinted && answer === 'not cached' && this.#pace.isQuiet)
        return this.read(plan, key, parameters, trace, false);
      const fills = answer === 'not cached' && this.trust.isCurrent && this.#pace.hasRoom;
      return Promise.all([
        this.#ask(parameters),
        fills && this.#fill(plan, isHinted ? root : at, number),
      ]).then(
        ([value]) => this.counted('misses', key, at.stem.leaf, value, trace),
        (error) => (isHinted ? this.#cachedAfterAll(key, at, parameters, error) : Promise.reject(error)),
      );
    });
  }

  async #cachedAfterAll(key: string, at: Hint, parameters: string[], error: unknown) {
    const found = await this.peek(parameters);
    if (typeof found === 'string') throw error;
    return this.counted('hits', key, at.stem.leaf, found.value);
  }

  #search<T>(plan: ReaderPlan, at: Hint, number: string, use: Use<T>): Promise<T> {
    const { stem, wasLeaf } = at;
    return this.store.read(plan, wasLeaf ? [stem.leaf] : [stem.leaf, stem.fork], ([leaf, fork]) => {
      at.wasLeaf = isEntry(leaf);
      if (at.wasLeaf) at.below = undefined;
      const page = isEntry(leaf) ? leaf : fork;
      if (isEntry(page)) {
        const answer = answerIn(page.body, stem.text, number);
        return answer === BELOW
          ? this.#search(plan, this.#hints.next(at, number), number, use)
          : use(answer, at);
      }
      if (leaf === FAILED || fork === FAILED) return use('passed over', at);
      return wasLeaf ? this.#search(plan, at, number, use) : use('not cached', at);
    });
  }

  /** Fills the pages from here down to the number's. Resolves when its caller need wait no longer. */
  #fill(plan: ReaderPlan, from: Hint, number: string): Promise<void> | undefined {
    const { isQuiet } = this.#pace;
    const filling = this.#pace.run(async () => {
      for (let at = from; ; at = this.#hints.next(at, number)) {
        at.filling ??= this.#fillOne(plan, at);
        const page = await at.filling;
        if (page?.[0] === LEAF) at.below = undefined;
        if (page === undefined || answerIn(page, at.stem.text, number) !== BELOW) return;
      }
    });
    return isQuiet ? within(this.loader.source.timeoutMs * FILL_WAIT_SHARE, filling, ignore) : undefined;
  }

  /** Never rejects. If the database is at fault, the miss's own query says so. */
  async #fillOne(plan: ReaderPlan, at: Hint): Promise<ByteString | undefined> {
    const { stem } = at;
    try {
      const cached = await this.store.read(plan, [stem.leaf, stem.fork], (pages) => pages.find(isEntry));
      return cached?.body ?? (await fillPages(this.store, this.loader, plan, [stem], false))[0];
    } catch {
      stem.mustFork = true;
      return undefined;
    } finally {
      at.filling = undefined;
    }
  }

  async #ask(parameters: string[]): Promise<Buffer | undefined> {
    const { value } = await this.loader.ask(parameters, this.plan, 'number');
    return value === undefined ? undefined : Buffer.from(value);
  }
}

const isAbsence = (answer: string): answer is Absence => answer === 'not cached' || answer === 'passed over';
