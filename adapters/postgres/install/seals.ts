// What the steps that seal tables and lookups have in common.

import type { Analysis } from '../analysis/analyze.js';
import { literal, textArray } from '../formats/literals.js';
import { distrustCall } from '../trust/distrust.js';

export interface Seal {
  subject: string;
  definitions: string[];
  /** What has broken it, if anything. */
  cause: string | null;
  objects: string[];
  /** Whether it is for a lookup with `watch: auto`. */
  auto: boolean;
}

/** For each table, view or function, the topics of mcd.facts to record. */
export type Topics = Record<string, string[]>;

/** A table that nothing watches is left to the lookup's ttl. */
export function topicsOf(
  { paths, views, userDefined, readsEveryColumn }: Analysis,
  watched: string[],
): Topics {
  const topics: Topics = {};
  for (const view of views) topics[view] = ['identity', 'definition', 'column *'];
  for (const name of userDefined) topics[`${name}()`] = ['definition'];
  for (const { relation, columns } of paths.map(({ scan }) => scan)) {
    if (!watched.includes(relation.name)) continue;
    const all = topics[relation.name] ?? ['identity', 'policies', 'files', 'rewrite'];
    if (readsEveryColumn && columns.size === Object.keys(relation.columns).length) all.push('columns');
    topics[relation.name] = [...new Set([...all, ...[...columns].map((name) => `column ${name}`)])];
  }
  return topics;
}

export function sealing(subject: string, patterns: string[], definitions: string[], topics: Topics): string {
  return `select mcd.seal(${literal(subject)}, ${textArray(patterns)}, ${textArray(definitions)},\n  ${literal(JSON.stringify(topics))});`;
}

export function sweeping(reason: string, patterns: string[], settleMs: number): string {
  return `select ${distrustCall({ scope: 'patterns', patterns, settleMs }, reason)};`;
}
