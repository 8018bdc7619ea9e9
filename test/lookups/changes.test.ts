// The reader of change records, against a model of what a trigger has seen.
import { expect, test } from 'vitest';
import {
  MAX_LINK_BYTES,
  mergeChanges,
  parseChange,
  sourcesIn,
} from '../../adapters/postgres/formats/changes.js';
import type { Rule } from '../../adapters/postgres/formats/rules.js';
import { seeded } from '../rig/random.js';

const COLUMNS = ['id', 'team', 'na"me', 'é', 't'];
const PARTS = ['a', '1', '"', '\\', ',', ']', 'null', 'é', '😀', '\n'];
const RULE: Rule = { pattern: 'k:{id}', tag: [], namesValue: true };
const SEEDS = Array.from({ length: 300 }, (_, seed) => seed);
const BY_ID = { table: 't', columns: ['id'], sources: ['id'], rule: RULE };
const bytesOf = (value: unknown) => Buffer.from(JSON.stringify(value));

function generate(seed: number) {
  const random = seeded(seed);
  const some = (names: string[]) => names.filter(() => random.below(3) > 0);
  const [compared, links] = [some(COLUMNS), some(COLUMNS)];
  const rows = random.times(random.below(5), () => ({
    changed: random.below(3) ? some(some(compared)) : undefined,
    texts: Object.fromEntries(links.map((link) => [link, random.below(6) ? random.text(PARTS, 4) : null])),
  }));
  const versions = rows.map(({ changed, texts }) => [
    changed ? compared.map((column) => (changed.includes(column) ? 'f' : 't')).join('') : null,
    ...links.map((link) => texts[link]),
  ]);
  return { random, some, compared, links, rows, record: bytesOf([compared, links, versions]) };
}

test('a record gives the links of just those rows in which a column that is read has changed', () => {
  let found = 0;
  for (const seed of SEEDS) {
    const { some, compared, links, rows, record } = generate(seed);
    const [columns, sources] = [some(compared), some(links).reverse()];
    const expected = rows
      .filter(({ changed }) => changed?.some((column) => columns.includes(column)) ?? true)
      .map(({ texts }) => sources.map((source) => texts[source]))
      .filter((texts) => !texts.includes(null));
    found += expected.length;
    expect(sourcesIn(parseChange(record), { ...BY_ID, columns, sources }), `seed ${seed}`).toEqual(expected);
  }
  expect(found).toBeGreaterThan(SEEDS.length);
});

test('merged records lead to the same links as they do one by one', () => {
  const linksIn = (changes, dependency) => {
    const found = changes.map((change) => sourcesIn(change, dependency));
    return found.includes(undefined) ? 'any' : new Set(found.flat().map((texts) => JSON.stringify(texts)));
  };
  for (const seed of SEEDS) {
    const { random, some, compared, links, record } = generate(seed);
    const sameColumns = bytesOf([
      compared,
      links,
      [[null, ...links.map(() => random.pick([null, 'null', '']))]],
    ]);
    const records = random.times(5, () => random.pick([record, sameColumns, generate(seed + 1).record]));
    if (seed % 10 === 0) records.splice(random.below(5), 0, null);
    const dependency = { ...BY_ID, columns: some(COLUMNS), sources: some(some(links)) };
    expect(linksIn(mergeChanges(records), dependency), `seed ${seed}`).toEqual(
      linksIn(records.map(parseChange), dependency),
    );
  }
});

test('a record that is cut short at any byte may concern any key', () => {
  for (const { record } of SEEDS.slice(0, 40).map(generate))
    for (let length = 0; length < record.length; length++)
      expect(sourcesIn(parseChange(record.subarray(0, length)), BY_ID)).toBeUndefined();
});

test('a record with any part of the wrong shape may concern any key', () => {
  for (const seed of SEEDS) {
    const { random, record } = generate(seed);
    const change = JSON.parse(record.toString());
    const list = random.pick([change, ...change, ...change[2]]);
    list[random.below(list.length + 1)] = random.pick([7, true, {}, [[]]]);
    expect(parseChange(bytesOf(change)), JSON.stringify(change)).toBeUndefined();
  }
  expect(parseChange(bytesOf([['id'], ['id'], [[]]]))).toBeUndefined();
  expect(parseChange(bytesOf([['id'], ['id'], [['f']]]))).toBeUndefined();
  expect(parseChange(Buffer.from('[["id"],["id"],[["f","\xe9"]]]', 'latin1'))).toBeUndefined();
});

test('what an older trigger function has left out is not taken for unchanged', () => {
  const change = parseChange(bytesOf([['id'], ['id'], [['t', '1']]]));
  expect(sourcesIn(change, BY_ID)).toEqual([]);
  expect(sourcesIn(change, { ...BY_ID, columns: ['team'] })).toEqual([['1']]);
  expect(sourcesIn(change, { ...BY_ID, columns: ['team'], sources: ['team'] })).toBeUndefined();
});

test.each(['a', 'é', '😀'])('a link of %s that may have been cut may concern any key', (character) => {
  const longest = character.repeat(MAX_LINK_BYTES / Buffer.byteLength(character));
  const read = (text: string) => sourcesIn(parseChange(bytesOf([[], ['id'], [[null, text]]])), BY_ID);
  expect([read(longest), read(`${longest}a`)]).toEqual([[[longest]], undefined]);
});
