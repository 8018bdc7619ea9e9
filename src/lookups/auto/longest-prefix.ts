// Dialled numbers rarely repeat, so what is cached is the tree of prefixes: for each one its own answer, and whether
// there are longer ones. A number is answered by the entries on its way down that tree.

import type { PrefixPlan } from '../../formats/reader-plan.js';
import type { LoadedValue } from '../source/loader.js';
import { type Cached, type Entry, isEntry, type LoadedEntry } from './value-store.js';

/** What fits a bigint whatever its digits. */
export const NUMERIC_PREFIX = '^(0|[1-9][0-9]{0,17})$';

const numericPrefix = new RegExp(NUMERIC_PREFIX);

export interface PrefixQueries {
  /** Runs one of the plan's queries. */
  ask(
    sql: string,
    parameters: string[],
    stopsEarly?: boolean,
  ): Promise<{ value: string | undefined; cacheable: boolean }>;
  /** Runs the lookup's own query. */
  load(parameters: string[]): Promise<LoadedValue>;
  /** For a prefix that the table does not have. */
  absent: LoadedValue;
}

/**
 * The answer, if the entries hold it. Otherwise the length of the prefix whose entry is needed next.
 * An entry with nothing longer ends the way down, so the entries above it are needed only if it has no value.
 * `start` is a length that the way is known to reach.
 */
export function walk(entries: Cached[], start = 0): Entry | number {
  let end = entries.findIndex(endsTheWay);
  if (end < 0) end = Math.min(Math.max(entries.findLastIndex(isEntry) + 1, start), entries.length - 1);
  for (let length = end; ; length--) {
    const entry = entries[length];
    if (!isEntry(entry)) return length;
    if (entry.value || length === 0) return entry;
  }
}

export const endsTheWay = (cached: Cached) => isEntry(cached) && !cached.hasLonger;

/** The entry for the last of the parameters. */
export async function loadPrefix(
  plan: PrefixPlan,
  parameters: string[],
  queries: PrefixQueries,
  isLikelyThere = false,
): Promise<LoadedEntry> {
  const prefix = parameters.at(-1) ?? '';
  if (plan.numeric && !numericPrefix.test(prefix)) return { ...queries.absent, hasLonger: prefix === '' };
  const own = plan.numeric
    ? [prefix]
    : [prefix, `${prefix.replace(/[\\%_]/g, '\\$&')}_%`, ...boundsOf(prefix)];
  const [{ value = '00', cacheable }, early] = await Promise.all([
    queries.ask(plan.probe, [...own, ...filtersOf(plan, parameters)], plan.probeStopsEarly),
    isLikelyThere ? queries.load(parameters) : undefined,
  ]);
  const loaded = value[0] === '1' ? (early ?? (await queries.load(parameters))) : queries.absent;
  return { ...loaded, hasLonger: value[1] === '1', expiry: cacheable ? loaded.expiry : undefined };
}

/** Without the cache, it is quicker to ask for the prefixes that are there than to walk down to them. */
export async function loadLongest(
  plan: PrefixPlan,
  each: string[][],
  queries: PrefixQueries,
): Promise<Buffer | undefined> {
  for (const length of await findLengths(plan, each, queries)) {
    const { value } = await queries.load(each[length] ?? []);
    if (value) return value;
  }
  return undefined;
}

/** The lengths of the number's prefixes that the table has, longest first. */
export async function findLengths(
  plan: PrefixPlan,
  each: string[][],
  queries: PrefixQueries,
): Promise<number[]> {
  const longest = each.at(-1) ?? [];
  const { value } = await queries.ask(plan.lengths, [longest.at(-1) ?? '', ...filtersOf(plan, longest)]);
  return value?.split(',').map(Number) ?? [];
}

const filtersOf = ({ filters }: PrefixPlan, parameters: string[]) =>
  filters.map((at) => parameters[at] ?? '');

/** A range that holds all texts with this prefix under any collation, so that an ordinary index serves. '' is no bound. */
function boundsOf(prefix: string): [string, string] {
  const [digits = ''] = /^\+?\d+/.exec(prefix) ?? [];
  const next = digits.replace(/9*$/, '').replace(/\+$/, '');
  return [digits, next && next.slice(0, -1) + (Number(next.at(-1)) + 1)];
}
