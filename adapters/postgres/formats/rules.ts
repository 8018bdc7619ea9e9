// What a trigger queues for a lookup with `watch: auto`, where it cannot name the value itself. Each is a key in the
// outbox, and part of the stored format:
//
//   mcdbridge:retire:<lookup id>                        clears every key of the lookup
//   mcdbridge:change:<lookup id>:<rule id>:<JSON array>   the texts of a changed row's columns, for a rule to follow
import { createHash } from 'node:crypto';
import { OWN_KEYS } from '../../../src/client/placement/keys.js';
import type { Tag } from '../../../src/formats/stored-names.js';

/** A change that reaches more keys of a lookup than this retires it instead. So does a transaction that queues more. */
export const MAX_KEYS_BY_NAME = 10_000;

export interface Rule {
  /** The lookup's key. */
  pattern: string;
  /** Gives the texts for `tag`, from an array for each of the changed columns. Left out, those columns are the texts. */
  query?: string;
  tag: Tag;
  /** Whether the texts are the key's own parameters, all of them, so that they name the value. */
  namesValue: boolean;
  /** Whether the change concerns every prefix of the last text as well. */
  prefixes?: true;
}

export const ruleId = (rule: Rule) =>
  createHash('sha256').update(JSON.stringify(rule)).digest('hex').slice(0, 12);
export const retireKey = (lookupId: string) => `${OWN_KEYS}retire:${lookupId}`;
export const changeKeyStart = (lookupId: string, rule: Rule) =>
  `${OWN_KEYS}change:${lookupId}:${ruleId(rule)}:`;

const WORK_KEY = new RegExp(
  `^${OWN_KEYS}(?:retire:([0-9a-f]{12})|change:([0-9a-f]{12}):([0-9a-f]{12}):(.*))$`,
  's',
);

/** Undefined for an ordinary key. A change that cannot be read has no `change`, and so retires its lookup. */
export function parseWorkKey(
  key: string,
): { lookupId: string; change?: { ruleId: string; texts: string[] } } | undefined {
  const [, retired, lookupId = retired, id = '', json = ''] = WORK_KEY.exec(key) ?? [];
  if (lookupId === undefined) return undefined;
  try {
    const texts: unknown = JSON.parse(json);
    const readable = Array.isArray(texts) && texts.every((text) => typeof text === 'string');
    return readable ? { lookupId, change: { ruleId: id, texts } } : { lookupId };
  } catch {
    return { lookupId };
  }
}
