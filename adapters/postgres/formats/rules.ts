// How a changed row leads to the items of a lookup with `watch: auto`. It is part of the stored format.
import { OWN_KEYS } from '../../../src/client/placement/keys.js';
import { fillKey, parseKeyTemplate } from '../../../src/common/key-template.js';
import { changeTokenName, pagesAlong, tokensUnder } from '../../../src/formats/deck-names.js';
import { fold, type Tag, tagName, valueName } from '../../../src/formats/stored-names.js';

/** A change that reaches more keys of a lookup than this retires it instead. So does a change to more rows. */
export const MAX_KEYS_BY_NAME = 10_000;
/** The same for a deck's pages and tokens. It fits as many rows, since a prefix of 15 digits has 18 names. */
export const MAX_DECK_NAMES = 20 * MAX_KEYS_BY_NAME;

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
export const namesFor = (id: string, rule: Rule, found: string[][]) => [...eachName(id, rule, found)];

/** The same, made one at a time, for a caller with a limit: a prefix of one digit has over 1,000. */
export function* eachName(id: string, rule: Rule, found: string[][]): Generator<string> {
  const template = parseKeyTemplate(rule.pattern);
  const nameOf = (texts: string[]) =>
    rule.namesValue ? valueName(id, fillKey(template, texts)) : tagName(id, rule.tag, texts);
  const last = rule.tag.at(-1);
  const endsInPrefix = rule.prefixes && last?.parameter === template.names.length - 1;
  for (const texts of found) {
    if (endsInPrefix) {
      const prefix = fold(texts.at(-1) ?? '', last.likeness);
      for (const page of pagesAlong(prefix)) yield nameOf(texts.with(-1, page));
      for (const token of tokensUnder(prefix)) yield tagName(id, rule.tag, texts.with(-1, token));
    } else yield nameOf(texts);
  }
  if (rule.prefixes && found.length > 0) yield changeTokenName(id);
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
