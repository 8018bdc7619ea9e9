// A row of mcd.changes says how one statement has changed one table, and knows nothing of lookups. Its record is part
// of the stored format, as JSON:
//
//   [[the columns that were compared], [the link columns], [version, ...]]
//
// A version is a row as it was or as it is: [mask, the text of each link column]. An update's mask has a letter for
// each compared column, `t` if that is the same as before and `f` if not. An insert or a delete has none.
// With no record, any row may have changed.
import { isUtf8 } from 'node:buffer';
import type { TableDependency } from './rules.js';

/** A trigger cuts a link's text off after this, and one more character. */
export const MAX_LINK_LENGTH = 1000;

type Version = [mask: string | null, ...links: (string | null)[]];
export type Change = [compared: string[], links: string[], versions: Version[]];

/** Undefined if any row may have changed. A database in SQL_ASCII can hold bytes that are no text. */
export function parseChange(record: Buffer | null): Change | undefined {
  if (!record || !isUtf8(record)) return undefined;
  try {
    const change: unknown = JSON.parse(record.toString());
    const isList = (value: unknown): value is unknown[][] =>
      Array.isArray(value) && value.every(Array.isArray);
    return isList(change) && change.length === 3 && isList(change[2]) ? (change as Change) : undefined;
  } catch {
    return undefined;
  }
}

/** The texts of the dependency's `sources` in each version that matters to it. Undefined if any key may be affected. */
export function sourcesIn(
  change: Change | undefined,
  { columns, sources, rule }: TableDependency,
): string[][] | undefined {
  if (!change) return undefined;
  const [compared, links, versions] = change;
  const places = columns?.map((column) => compared.indexOf(column));
  // A column that an older trigger function did not compare has no letter, and so counts as changed.
  const relevant = versions.filter(
    ([mask]) => mask === null || !places || places.some((at) => mask[at] !== 't'),
  );
  if (relevant.length === 0) return [];
  if (!rule || !sources.every((source) => links.includes(source))) return undefined;
  const fields = sources.map((source) => links.indexOf(source) + 1);
  // A NULL equals nothing, so such a row leads to no key.
  const rows = relevant
    .map((version) => fields.map((at) => version[at]))
    .filter((texts) => texts.every((text) => typeof text === 'string'));
  return rows.some((texts) => texts.some(({ length }) => length > MAX_LINK_LENGTH)) ? undefined : rows;
}
