// A value is cached under its key as PostgreSQL spells it, since that is the name which a change clears. A key that is
// spelled otherwise, such as `ip:10.0.0.1` for `ip:10.0.0.1/32`, is read under that name once a query has shown it.
import type { LookupMatch } from '../source/source.js';

const MAX_REMEMBERED = 100_000;
const MAX_KEY_LENGTH = 250;
/** These stand for another value at each read. */
const RELATIVE_TIME = /now|today|tomorrow|yesterday/i;

export class Spellings {
  readonly #known = new Map<string, LookupMatch>();
  #catalogState: string | undefined;

  /** `catalogState` is the audit's. A migration may give a parameter another type, and so another spelling. */
  respell(match: LookupMatch, catalogState: string | undefined): LookupMatch {
    if (this.#known.size === 0) return match;
    this.#follow(catalogState);
    const known = this.#known.get(match.key);
    return known?.lookup === match.lookup ? known : match;
  }

  learn(key: string, spelled: LookupMatch, catalogState: string | undefined): void {
    this.#follow(catalogState);
    if (key.length + spelled.key.length > 2 * MAX_KEY_LENGTH) return;
    if (this.#known.size >= MAX_REMEMBERED) this.#known.clear();
    this.#known.set(key, spelled);
  }

  #follow(catalogState: string | undefined): void {
    if (catalogState !== this.#catalogState) this.#known.clear();
    this.#catalogState = catalogState;
  }
}

/** A `char` loses its padding as text, and is not quite the same without it. */
export function meansTheSame(given: string, spelled: string): boolean {
  return given === spelled || !(RELATIVE_TIME.test(given) || given.endsWith(' '));
}
