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

/** A longer text may have been cut short. A trigger keeps one more character than this, which in SQL_ASCII is a byte. */
export const MAX_LINK_BYTES = 1000;

type Version = [mask: string | null, ...links: (string | null)[]];
export type Change = [compared: string[], links: string[], versions: Version[]];

/** Undefined if any row may have changed. So it is for a record that cannot be read. */
export function parseChange(record: Buffer | null): Change | undefined {
  if (!record || !isUtf8(record)) return undefined;
  try {
    const change: unknown = JSON.parse(record.toString());
    return isChange(change) ? change : undefined;
  } catch {
    return undefined;
  }
}

function isChange(value: unknown): value is Change {
  if (!Array.isArray(value) || value.length !== 3 || !value.every(Array.isArray)) return false;
  const [compared, links, versions] = value as [unknown[], unknown[], unknown[]];
  const isVersion = (version: unknown) =>
    Array.isArray(version) &&
    version.length === 1 + links.length &&
    version.every((text) => text === null || isText(text));
  return compared.every(isText) && links.every(isText) && versions.every(isVersion);
}

const isText = (value: unknown) => typeof value === 'string';
const mayBeCut = (text: string) =>
  text.length * 3 > MAX_LINK_BYTES && Buffer.byteLength(text) > MAX_LINK_BYTES;

/** The records of one table as few changes, each version once, so that every lookup has little to go through. */
export function mergeChanges(records: (Buffer | null)[]): (Change | undefined)[] {
  const byColumns = new Map<string, { change: Change; seen: Set<string> }>();
  for (const record of records) {
    const change = parseChange(record);
    if (!change) return [undefined];
    const [compared, links, versions] = change;
    const columns = JSON.stringify([compared, links]);
    const merged = byColumns.get(columns) ?? { change: [compared, links, []], seen: new Set() };
    byColumns.set(columns, merged);
    for (const version of versions) {
      const text = JSON.stringify(version);
      if (!merged.seen.has(text)) merged.change[2].push(version);
      merged.seen.add(text);
    }
  }
  return [...byColumns.values()].map(({ change }) => change);
}

/** The texts of the dependency's `sources` in each version that matters to it. Undefined if any key may be affected. */
export function sourcesIn(
  change: Change | undefined,
  { columns, sources, only = [], rule }: TableDependency,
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
  const passed = fields.length - only.length;
  const rows = relevant
    .filter((version) => only.every((text, at) => version[fields[passed + at] ?? 0] === text))
    .map((version) => fields.slice(0, passed).map((at) => version[at]))
    // A NULL equals nothing, so as a rule such a row leads to no key.
    .filter((texts): texts is string[] => rule.takesNulls || texts.every(isText));
  return rows.some((texts) => texts.some((text) => text && mayBeCut(text))) ? undefined : rows;
}
