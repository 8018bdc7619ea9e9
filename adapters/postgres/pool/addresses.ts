// Where the result of a learnt query is kept, for some values of its parameters.
import { createHash } from 'node:crypto';
import { type Address, elementsOf, tagNames, valueName } from '../../../src/formats/stored-names.js';
import { isClockText } from '../analysis/clock.js';
import type { Learnt } from './learner.js';
import type { Value } from './statements.js';

/** Each is a token to read. */
const MAX_ELEMENTS = 1000;
/** One that is spelled in any other way may have blanks that are no part of its elements. */
const PLAIN_ARRAY = /^\{(?:(?:"(?:[^"\\]|\\.)*"|[^\s"\\{},]+)(?:,|(?=\})))*\}$/s;
/** With both limits, what is remembered takes about 10 MB at most. */
const MAX_REMEMBERED = { names: 30_000, valuesLength: 100 };

/** Remembers the addresses of recent reads, since their digests are a sixth of the work of a hit. */
export class Addresses {
  #known = new WeakMap<Learnt, Map<string, Address>>();
  #names = 0;

  /** Or why a read with these values is not cached. */
  of(learnt: Learnt, key: string, values: Value[]): Address | string {
    const json = JSON.stringify(values);
    const known = this.#known.get(learnt)?.get(json);
    if (known?.key === key) return known;
    const reason = refusalOf(learnt, values);
    if (reason) return reason;
    const { id, version, tags } = learnt;
    const name = createHash('sha256')
      .update(version + json)
      .digest('base64url');
    const texts = values.map((value) => (typeof value === 'string' ? value : ''));
    const address = { key, name: valueName(id, name), tags: tagNames(id, tags, texts) };
    if (json.length <= MAX_REMEMBERED.valuesLength) this.#remember(learnt, json, address);
    return address;
  }

  #remember(learnt: Learnt, json: string, address: Address): void {
    if (this.#names > MAX_REMEMBERED.names) [this.#known, this.#names] = [new WeakMap(), 0];
    this.#names += 1 + address.tags.length;
    this.#known.set(learnt, (this.#known.get(learnt) ?? new Map()).set(json, address));
  }
}

function refusalOf({ spellings }: Learnt, values: Value[]): string | undefined {
  if (values.some((value) => typeof value === 'string' && isClockText(value)))
    return 'a parameter may stand for the time';
  for (const { parameter, isArray, pattern } of spellings) {
    const value = values[parameter] ?? null;
    const texts =
      typeof value !== 'string'
        ? undefined
        : !isArray
          ? [value]
          : PLAIN_ARRAY.test(value) && elementsOf(value);
    const isSpelled = (text: string) => pattern.test(text) || (isArray && text === 'NULL');
    if (value !== null && !(texts && texts.length <= MAX_ELEMENTS && texts.every(isSpelled)))
      return `$${parameter + 1} is not written as PostgreSQL prints it, or has over ${MAX_ELEMENTS} elements`;
  }
  return undefined;
}
