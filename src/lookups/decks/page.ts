// A page's body, which is part of the stored format: a letter for its kind, a byte for the length of its longest
// suffix, and then for each prefix 0xFF, what the prefix adds to the stem, 0xFE and its answer. UTF-8 has neither byte.
//
// One query gives all of a page, and one page gives all of an answer. So no answer mixes two moments.
import { keyBytes } from '../../client/placement/keys.js';
import type { ByteString } from '../../common/bytes.js';
import { dialledAfter } from '../../formats/deck-names.js';

export const LEAF = 'L';
/** It lists the characters other than those dialled with which a prefix goes on. */
export const FORK = 'F';
/** It does not, since finding them takes a scan. */
export const QUICK_FORK = 'Q';

/** Answers besides those of `encodeValue`: look under the next longer stem, or run the query. */
export const BELOW = '>';
export const UNCACHEABLE = '?';

const [START, ANSWER] = ['\xff', '\xfe'];

/** `answers` are by suffix, and must have one for the stem itself. */
export function encodePage(kind: string, answers: [suffix: string, answer: ByteString][]): ByteString {
  let [entries, longest] = ['', 0];
  for (const [suffix, answer] of answers) {
    const bytes = keyBytes(suffix);
    longest = Math.max(longest, bytes.length);
    entries += START + bytes + ANSWER + answer;
  }
  return kind + String.fromCharCode(longest) + entries;
}

/** For a number that starts with the page's stem. */
export function answerIn(page: ByteString, stem: string, number: string): ByteString {
  const rest = number.slice(stem.length);
  if (
    page[0] !== LEAF &&
    rest !== '' &&
    (page[0] === QUICK_FORK || dialledAfter(stem).includes(rest[0] ?? ''))
  )
    return BELOW;
  const bytes = Buffer.byteLength(rest) === rest.length ? rest : keyBytes(rest);
  for (let length = Math.min(bytes.length, page.charCodeAt(1)); length >= 0; length--) {
    const start = page.indexOf(START + bytes.slice(0, length) + ANSWER, 2);
    if (start < 0) continue;
    const end = page.indexOf(START, start + 1);
    return page.slice(start + length + 2, end < 0 ? undefined : end);
  }
  return UNCACHEABLE;
}

/** Whether a page leaves some of its numbers to the query. */
export const needsQuery = (page: ByteString) => page.includes(ANSWER + UNCACHEABLE);

/** The characters that lead from a page's stem to other pages. */
export function branchesOf(page: ByteString, stem: string): string[] {
  if (page[0] === LEAF) return [];
  const others = page.split(START).filter((entry) => entry.endsWith(ANSWER + BELOW));
  return [
    ...dialledAfter(stem),
    ...others.map((entry) => Buffer.from(entry.slice(0, -2), 'latin1').toString()),
  ];
}
