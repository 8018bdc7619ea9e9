// The names of a deck's items, for a lookup with `longestPrefix`. They are part of the stored format.
//
// A stem is the start of some numbers. Its leaf page answers all of them. A stem with too many prefixes has a fork page
// instead, and its numbers are answered under the stems that are one character longer. A page is stored behind a token
// for each stem above it, since it also holds what it inherits from there.
import { OWN_KEYS } from '../client/placement/keys.js';

/** E.164 has 15 digits, and routing prefixes add a few. */
export const MAX_PREFIX_LENGTH = 32;

/** A stem and one of these take the number's place in a key. */
export const MARK = { leaf: '*', fork: '=', below: '<' };

/** A token that every change to the deck deletes, which tells the preloader to look. */
export const changeTokenName = (id: string) => `${OWN_KEYS}t:${id}:changed`;

/** Says who preloads the deck, and how far that has got. */
export const preloadName = (id: string) => `${OWN_KEYS}preload:${id}`;

/** Each of these has a stem under a fork, whether or not a prefix goes on with it. So a new prefix leaves forks alone. */
export const dialledAfter = (stem: string) => (stem === '' ? '+0123456789' : '0123456789');

/** The marked stems of the pages that may answer a number, or hold a prefix. */
export function pagesAlong(number: string): string[] {
  const pages: string[] = [];
  let stem = '';
  for (const next of [...number, undefined].slice(0, MAX_PREFIX_LENGTH + 1)) {
    if (next === undefined || !dialledAfter(stem).includes(next)) pages.push(stem + MARK.fork);
    pages.push(stem + MARK.leaf);
    stem += next;
  }
  return pages;
}

/**
 * Each token costs every hit a read. So a page under a stem of four digits does without those of the three stems above
 * that, and a change to one of those deletes the tokens of four digits instead.
 */
export const isFullCode = (stem: string) => /^\+?\d{4}$/.test(stem);

/** The marked stems of the tokens that a change to this prefix deletes. */
export function tokensUnder(prefix: string): string[] {
  const missing = /^\+?\d{1,3}$/.test(prefix) ? 4 - prefix.replace('+', '').length : 0;
  const codes = Array.from(
    { length: missing && 10 ** missing },
    (_, at) => prefix + String(at).padStart(missing, '0'),
  );
  return [prefix, ...codes].map((stem) => stem + MARK.below);
}
