// Where this process last found a deck's pages, so that a hit takes one round trip. A wrong hint costs only a miss.
import type { ByteString } from '../../common/bytes.js';
import type { KeyTemplate } from '../../common/key-template.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import { Stem } from './stem.js';

/** About 60 MB. A million prefixes take a fifth of them. */
const MAX_HINTS = 250_000;

const ZERO = '0'.charCodeAt(0);

export interface Hint {
  stem: Stem;
  wasLeaf: boolean;
  /** By the next character, where there was a fork. An object keeps digits in an array, which is quicker than a Map. */
  below: Record<string, Hint> | undefined;
  /** The load of its page that this process has under way. */
  filling: Promise<ByteString | undefined> | undefined;
}

export class Hints {
  readonly #roots = new Map<string, Hint>();
  #count = 0;
  #id = '';

  constructor(readonly pattern: KeyTemplate) {}

  root(plan: ReaderPlan, parameters: string[]): Hint {
    if (plan.id !== this.#id || this.#count > MAX_HINTS) {
      this.#roots.clear();
      [this.#id, this.#count] = [plan.id, 0];
    }
    const name = parameters.length === 1 ? '' : parameters.slice(0, -1).join('\0');
    let root = this.#roots.get(name);
    if (!root) {
      root = this.#newHint(new Stem({ plan, pattern: this.pattern, tenant: parameters.slice(0, -1) }));
      this.#roots.set(name, root);
    }
    return root;
  }

  /** The longest of the number's stems that is known to have a page. */
  deepest(root: Hint, number: string): Hint {
    for (let hint = root, at = 0; ; at++) {
      const digit = number.charCodeAt(at) - ZERO;
      const next = hint.below?.[digit >= 0 && digit <= 9 ? digit : number.charAt(at)];
      if (!next) return hint;
      hint = next;
    }
  }

  /** The number's next stem, under a fork. */
  next(hint: Hint, number: string): Hint {
    const character = String.fromCodePoint(number.codePointAt(hint.stem.text.length) ?? 0);
    hint.below ??= {};
    hint.below[character] ??= this.#newHint(hint.stem.child(character));
    return hint.below[character];
  }

  #newHint(stem: Stem): Hint {
    this.#count++;
    return { stem, wasLeaf: false, below: undefined, filling: undefined };
  }
}
