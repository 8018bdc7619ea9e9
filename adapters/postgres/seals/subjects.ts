// How watches and lookups are named in mcd.seals. These names and digests are part of the stored format.
import { createHash } from 'node:crypto';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Reader } from '../../../src/trust/audit.js';

export const digest = (...parts: unknown[]) =>
  createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 16);

export const tableSubject = (name: string) => `table ${name}`;
export const isTableSubject = (subject: string) => subject.startsWith('table ');

/** Renaming a placeholder changes no key. */
export const lookupSubject = (key: string) => `lookup ${parseKeyTemplate(key).literals.join('{}')}`;

export function lookupDefinition({ query, watch, longestPrefix, reads }: Reader['lookups'][number]): string {
  // Spaces matter only inside quotes, and at the end of a comment.
  const text = /['"]|--|\$\w*\$/.test(query) ? query.trim() : query.trim().replace(/\s+/g, ' ');
  return watch ? digest(text, watch, longestPrefix, reads) : digest(text);
}

/** One for each key, so that a daemon whose config lacks the newest key can still trust the others. */
export function watchDefinition(
  { table, columns }: NonNullable<Reader['watch']>[number],
  key: string,
): string {
  const bareName = table.split('.').at(-1)?.replaceAll('"', '').toLowerCase();
  return digest(bareName, key, columns?.toSorted());
}

/** Of two lookups with one pattern, the first owns every key. */
export function ownersOf<Owner extends { key: string }>(lookups: Owner[]): Map<string, Owner> {
  return new Map(lookups.toReversed().map((lookup) => [lookupSubject(lookup.key), lookup]));
}
