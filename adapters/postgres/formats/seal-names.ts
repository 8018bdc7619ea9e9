// How watches and lookups are named in mcd.seals. These names and digests are part of the stored format.
import { createHash } from 'node:crypto';
import { type KeyTemplate, parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Reader } from '../../../src/trust/audit.js';

export const digest = (...parts: unknown[]) =>
  createHash('sha256').update(JSON.stringify(parts)).digest('hex').slice(0, 16);

export const tableSubject = (name: string) => `table ${name}`;
export const isTableSubject = (subject: string) => subject.startsWith('table ');

/** For the triggers that record a table's changed rows. Earlier releases leave these subjects alone. */
export const rowsSubject = (name: string) => `rows ${name}`;
/** For one version of a lookup with `watch: auto`, by the id of its entry. */
export const versionSubject = (id: string) => `version ${id}`;

/** Renaming a placeholder changes no key. */
export const lookupSubject = (key: string) => `lookup ${parseKeyTemplate(key).literals.join('{}')}`;

function lookupDefinition(
  { key, query, watch, longestPrefix, reads, settings }: Reader['lookups'][number],
  rivals: string[][] = [],
): string {
  // Spaces matter only inside quotes, and at the end of a comment.
  const text = /['"]|--|\$\w*\$/.test(query) ? query.trim() : query.trim().replace(/\s+/g, ' ');
  return digest(text, watch, longestPrefix, reads, rivals, ...(settings ? [settings, key] : []));
}

/** One for each key, so that a daemon whose config lacks the newest key can still trust the others. */
export function watchDefinition(
  { table, columns }: NonNullable<Reader['watch']>[number],
  key: string,
): string {
  const bareName = table.split('.').at(-1)?.replaceAll('"', '').toLowerCase();
  return digest(bareName, key, columns?.toSorted());
}

/**
 * The lookups that own keys, by their subjects: of two with one pattern, the first owns them all. A definition covers
 * the earlier patterns that may take some of its keys, since the values under those keys are another query's.
 */
export function ownersOf<Owner extends Reader['lookups'][number]>(
  lookups: Owner[],
): Map<string, { lookup: Owner; definition: string }> {
  const known = ownersByList.get(lookups);
  if (known) return known as Map<string, { lookup: Owner; definition: string }>;
  const owners = new Map<string, { lookup: Owner; definition: string }>();
  const earlier: KeyTemplate[] = [];
  for (const lookup of lookups) {
    const [subject, pattern] = [lookupSubject(lookup.key), parseKeyTemplate(lookup.key)];
    if (owners.has(subject)) continue;
    const rivals = lookup.watch ? [] : earlier.filter((other) => mayOverlap(other, pattern));
    owners.set(subject, {
      lookup,
      definition: lookupDefinition(
        lookup,
        rivals.map(({ literals }) => literals),
      ),
    });
    earlier.push(pattern);
  }
  ownersByList.set(lookups, owners);
  return owners;
}

/** A reader asks with the same list again and again. */
const ownersByList = new WeakMap<object, unknown>();

function mayOverlap({ literals: a }: KeyTemplate, { literals: b }: KeyTemplate): boolean {
  const [[startA = '', startB = ''], [endA = '', endB = '']] = [
    [a[0], b[0]],
    [a.at(-1), b.at(-1)],
  ];
  return (
    (startA.startsWith(startB) || startB.startsWith(startA)) && (endA.endsWith(endB) || endB.endsWith(endA))
  );
}
