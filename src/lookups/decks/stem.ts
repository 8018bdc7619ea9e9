import { fillKey, type KeyTemplate } from '../../common/key-template.js';
import { isFullCode, MARK } from '../../formats/deck-names.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import { type Address, addressOf, tagNames } from '../../formats/stored-names.js';

/** One version of a lookup, and one set of the placeholders before the number, such as a tenant. */
export interface Deck {
  plan: Pick<ReaderPlan, 'id' | 'tags' | 'prefixes'>;
  pattern: KeyTemplate;
  tenant: string[];
}

/** The start of some numbers, and where its pages are kept. */
export class Stem {
  /** Set once its leaf has failed to load, so that a slow or bad row spoils as few numbers as can be. */
  mustFork = false;
  readonly depth: number;
  readonly #above: string[];
  #below: string[] | undefined;
  #leaf: Address | undefined;

  constructor(
    readonly deck: Deck,
    readonly text = '',
    parent?: Stem,
  ) {
    this.depth = parent ? parent.depth + 1 : 0;
    this.#above = parent ? parent.#tagsBelow() : [];
  }

  static of(deck: Deck, text: string): Stem {
    return [...text].reduce((stem, character) => stem.child(character), new Stem(deck));
  }

  get leaf(): Address {
    this.#leaf ??= this.#address(MARK.leaf);
    return this.#leaf;
  }

  get fork(): Address {
    return this.#address(MARK.fork);
  }

  child(character: string): Stem {
    return new Stem(this.deck, this.text + character, this);
  }

  #address(mark: string): Address {
    const { plan, pattern, tenant } = this.deck;
    const parameters = [...tenant, this.text + mark];
    const { key, name, tags } = addressOf(plan, fillKey(pattern, parameters), parameters);
    return { key, name, tags: tags.length > 0 ? [...this.#above, ...tags] : this.#above };
  }

  #tagsBelow(): string[] {
    if (this.#below) return this.#below;
    const { plan, tenant } = this.deck;
    const own = tagNames(plan.id, plan.prefixes?.tags ?? [], [...tenant, this.text + MARK.below]);
    this.#below = [...(isFullCode(this.text) ? this.#above.slice(0, -3 * own.length) : this.#above), ...own];
    return this.#below;
  }
}
