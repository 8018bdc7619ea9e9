// The names under which a lookup with `watch: auto` keeps its items. Readers and the invalidator must agree on
// them, and they are part of the stored format. Each has the id of the lookup's entry in the catalogue, so that two
// versions of a lookup share no item.
//
// A value is stored behind the random tokens that were in memcached before its query ran, and counts only while they
// are still there. Deleting the value clears one key, deleting a tag clears the keys that share it, and deleting the
// generation retires the whole lookup.
import { md5 } from '../client/placement/hashes.js';
import { keyBytes, OWN_KEYS } from '../client/placement/keys.js';
import { parseKeyTemplate } from '../common/key-template.js';

/** How the text of a column and of a parameter are alike when PostgreSQL finds the two equal. */
export type Likeness = 'exact' | 'case' | 'number';

/** The parameters that some keys have in common, counted from 0. Of an array, they may share one `element`. */
export type Tag = { parameter: number; likeness: Likeness; element?: true }[];

/** Where an item is kept. */
export interface Address {
  /** What doubts are matched against. */
  key: string;
  name: string;
  /** The tokens that it is stored behind, besides its generation. */
  tags: string[];
}

/** With this many, nearly every server holds one, and a value is read with its generation in one round trip. */
const GENERATIONS = 64;

const digest = (text: string) => md5(keyBytes(text)).toString('hex');

/** The same for every version of a lookup. */
export function lookupId(pattern: string): string {
  return digest(parseKeyTemplate(pattern).literals.join('\0')).slice(0, 12);
}

const LOOKUP_WIDE = new RegExp(`^${OWN_KEYS}(?:g|t|retire):([0-9a-f]{12})`);

/** For a generation, a tag, or the work that leads to those: the id of the lookup, any of whose keys it may concern. */
export function lookupIdIn(name: string): string | undefined {
  return LOOKUP_WIDE.exec(name)?.[1];
}

/** Not the key itself, so that a client which goes straight to memcached gets a miss. */
export const valueName = (id: string, key: string) => `${OWN_KEYS}v:${key}:${id}`;

const VALUE_NAME = new RegExp(`^${OWN_KEYS}v:(.*):([0-9a-f]{12})$`, 's');

/** Undefined for any other name. */
export function parseValueName(name: string): { id: string; key: string } | undefined {
  const [, key, id] = VALUE_NAME.exec(name) ?? [];
  return key === undefined || id === undefined ? undefined : { id, key };
}

export function generationNames(id: string): string[] {
  return Array.from({ length: GENERATIONS }, (_, at) => `${OWN_KEYS}g:${id}:${at}`);
}

export function addressOf(
  { id, tags }: { id: string; tags: Tag[] },
  key: string,
  parameters: string[],
): Address {
  return { key, name: valueName(id, key), tags: tags.length > 0 ? tagNames(id, tags, parameters) : [] };
}

export function tagNames(id: string, tags: Tag[], parameters: string[]): string[] {
  return tags.flatMap((tag) => {
    const texts = tag.map(({ parameter }) => parameters[parameter] ?? '');
    const array = tag.findIndex(({ element }) => element);
    const each = array < 0 ? [texts] : elementsOf(texts[array] ?? '').map((text) => texts.with(array, text));
    return each.map((one) => tagName(id, tag, one));
  });
}

/** Of an array as PostgreSQL prints it. Any other spelling is never cached. */
export function elementsOf(array: string): string[] {
  const elements = array.replace(/^[^{]*/, '').match(/"(?:[^"\\]|\\.)*"|[^{},]+/gs) ?? [];
  return elements.map((text) => (text[0] === '"' ? text.slice(1, -1).replace(/\\(.)/gs, '$1') : text));
}

/** `texts` has the text of each of the tag's parameters, or of the columns that equal them. */
export function tagName(id: string, tag: Tag, texts: string[]): string {
  const parts = tag.map(({ parameter, likeness, element }, at) => [
    parameter,
    likeness,
    fold((element ? texts[at]?.trimEnd() : texts[at]) ?? '', likeness),
  ]);
  return `${OWN_KEYS}t:${id}:${digest(JSON.stringify(parts))}`;
}

/** The same for all texts that PostgreSQL may find equal, in any locale. If it is for more, that costs only a miss. */
export function fold(text: string, likeness: Likeness): string {
  if (likeness === 'case') return text.toLowerCase().toUpperCase().normalize('NFKD').replace(/\p{M}/gu, '');
  return likeness === 'number' && text.includes('.') ? text.replace(/0+$/, '').replace(/\.$/, '') : text;
}
