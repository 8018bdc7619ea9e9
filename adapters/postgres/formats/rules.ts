// How a changed row leads to the items of a lookup with `watch: auto`. It is part of the stored format.
import { OWN_KEYS } from '../../../src/client/placement/keys.js';
import { fillKey, parseKeyTemplate } from '../../../src/common/key-template.js';
import { changeTokenName, pagesAlong, tokensUnder } from '../../../src/formats/deck-names.js';
import { fold, type Tag, tagName, valueName } from '../../../src/formats/stored-names.js';

/** A change that reaches more keys of a lookup than this retires it instead. So does a change to more rows. */
export const MAX_KEYS_BY_NAME = 10_000;

export interface Rule {
  /** The lookup's key. */
  pattern: string;
  /** Gives the texts for `tag`, from an array for each of the sources. Left out, the sources are the texts. */
  query?: string;
  /** Whether a row may lead to a key although a source is NULL. */
  takesNulls?: true;
  tag: Tag;
  /** Whether the texts are the key's own parameters, all of them, so that they name the value. */
  namesValue: boolean;
  /** Whether the key's last placeholder is a number, and so its text a prefix. */
  prefixes?: true;
}

/** One way in which changes to a table reach a lookup. */
export interface TableDependency {
  table: string;
  /** An update counts only if it changes one of these. Undefined if every update does. */
  columns: string[] | undefined;
  /** The columns whose texts the rule starts from. */
  sources: string[];
  /** A row counts only if its last sources have these texts. Those sources are not passed on to the rule. */
  only?: (string | null)[];
  /** Undefined if a change retires the whole lookup. */
  rule: Rule | undefined;
}

/** The names of the items to delete, for the texts that a rule has led to. `id` is that of the lookup's entry. */
export function namesFor(id: string, rule: Rule, found: string[][]): string[] {
  const template = parseKeyTemplate(rule.pattern);
  const nameOf = (texts: string[]) =>
    rule.namesValue ? valueName(id, fillKey(template, texts)) : tagName(id, rule.tag, texts);
  if (!rule.prefixes) return found.map(nameOf);
  const last = rule.tag.at(-1);
  const underPrefix = (texts: string[]) => {
    const prefix = fold(texts.at(-1) ?? '', last?.likeness ?? 'exact');
    const pages = pagesAlong(prefix).map((page) => nameOf(texts.with(-1, page)));
    return [...pages, ...tokensUnder(prefix).map((token) => tagName(id, rule.tag, texts.with(-1, token)))];
  };
  const names =
    last?.parameter === template.names.length - 1 ? found.flatMap(underPrefix) : found.map(nameOf);
  return names.length > 0 ? [...names, changeTokenName(id)] : [];
}

/** Followed by an id, it is a key in the outbox that clears every value of that lookup. */
export const RETIRE = `${OWN_KEYS}retire:`;

/** The triggers of 0b43e4d queue `change` keys, whose readers are safe if their lookup is retired instead. */
const RETIRING = new RegExp(`^${OWN_KEYS}(?:retire:([0-9a-f]{12})$|change:([0-9a-f]{12}):)`);

/** The id of the lookup that a key in the outbox retires. Undefined for an ordinary key. */
export function retiredBy(key: string): string | undefined {
  const [, retired, changed] = RETIRING.exec(key) ?? [];
  return retired ?? changed;
}
