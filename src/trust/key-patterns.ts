import { keyBytes } from '../client/placement/keys.js';
import type { ByteString } from '../common/bytes.js';
import { PatternList, parseKeyTemplate } from '../common/key-template.js';

const DIGEST = /^[0-9a-f]{32}$/;

/** The patterns of a config's watches and lookups. */
export function patternsOf(config: { watch?: { keys: string[] }[]; lookups?: { key: string }[] }): string[] {
  const { watch = [], lookups = [] } = config;
  return [...new Set([...watch.flatMap(({ keys }) => keys), ...lookups.map(({ key }) => key)])];
}

/** Tests keys, without their namespace, against patterns such as `did:{did}`. */
export class KeyPatterns {
  readonly #all: PatternList;
  readonly #distinctive: PatternList;

  constructor(patterns: readonly string[]) {
    const all = patterns.map((pattern) => parseKeyTemplate(keyBytes(pattern)));
    this.#all = new PatternList(all);
    this.#distinctive = new PatternList(
      all.filter(({ literals }) => /[a-z0-9\x80-\xff]/i.test(literals.join(''))),
    );
  }

  fit(key: ByteString): boolean {
    return this.#all.match(key) !== undefined;
  }

  /** Whether a stored key may stand for one that fits. A long or odd key is stored as its MD5. */
  mayFit(stored: ByteString): boolean {
    return this.fit(stored) || (this.#all.patterns.length > 0 && DIGEST.test(stored));
  }

  /** Whether a stored key's name shows that it is ours. `{id}` and `{a}:{b}` would fit anyone's keys. */
  recognize(stored: ByteString): boolean {
    return !DIGEST.test(stored) && this.#distinctive.match(stored) !== undefined;
  }
}
