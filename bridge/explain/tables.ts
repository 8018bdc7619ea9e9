// Puts into words how a change to one table reaches a lookup's keys.

import type { ColumnTerm, Dependency } from '../../adapters/postgres/analysis/index.js';
import { anchorsAlong, formatTerm, stepsOf } from '../../adapters/postgres/analysis/index.js';
import { parseKeyTemplate } from '../../src/common/key-template.js';

/** One mention of a table in a lookup's query. */
export interface TableExplanation {
  table: string;
  /** The columns that the query reads there. Null if a change to any column counts. */
  columns: string[] | null;
  /** What a change clears. `unproven` is for hand-written watches that may miss it. */
  clears: 'key' | 'alike' | 'part' | 'prefixes' | 'lookup' | 'unproven';
  why: string;
  /** The joins that lead from a changed row to its keys, in that order. */
  joins: string[];
}

const LIKENESS = { exact: '', case: ' in any case', number: ' however the number is written' };

export function explainDependency(
  key: string,
  { table, columns, rule, path, listsPrefixes }: Dependency,
): TableExplanation {
  const common = { table, columns: columns ?? null, joins: [] };
  const { names } = parseKeyTemplate(key);
  if (!path)
    return { ...common, clears: 'lookup', why: '"reads" names it, so any row may matter to any key' };
  if (names.length === 0) return { ...common, clears: 'lookup', why: 'the lookup has only one key' };
  if (!rule) return { ...common, clears: 'lookup', why: 'no equality ties its rows to a part of the key' };
  if (listsPrefixes) return { ...common, clears: 'prefixes', why: 'a prefix comes or goes' };

  const steps = stepsOf(path);
  const anchors = anchorsAlong(path).filter((anchor) =>
    rule.tag.some(({ parameter }) => parameter === anchor.parameter),
  );
  const isByPrefix = rule.prefixes && anchors.at(-1)?.parameter === names.length - 1;
  const given = anchors.map((anchor) => {
    const source = steps.find((step) => step.anchors.includes(anchor))?.scan.relation.name;
    const columns = anchor.expression && [...new Set(anchor.expression.columns.map(({ name }) => name))];
    return `${columns ? `an expression of ${source} (${columns.join(', ')})` : `${source}.${anchor.column.name}`} gives ${anchor.element && !rule.prefixes ? 'an element of ' : ''}{${names[anchor.parameter]}}${LIKENESS[anchor.likeness]}`;
  });
  const guards = steps.flatMap(({ scan }) =>
    scan.guards.map(
      ({ column, text }) => `if ${scan.relation.name}.${column.name} is ${JSON.stringify(text)}`,
    ),
  );
  const unknown = names.filter((_, at) => !anchors.some(({ parameter }) => parameter === at));
  return {
    ...common,
    clears: isByPrefix
      ? 'prefixes'
      : rule.namesValue
        ? 'key'
        : unknown.length > 0 || rule.tag.some(({ element }) => element)
          ? 'part'
          : 'alike',
    why: [...guards, ...given, ...unknown.map((name) => `nothing gives {${name}}`)].join(', '),
    joins: steps.flatMap(({ via }) =>
      via ? via.joins.map(({ own, other }) => `${qualified(own)} = ${qualified(other)}`).join(' and ') : [],
    ),
  };
}

const qualified = (term: ColumnTerm) => formatTerm(term, `${term.scan.relation.name}.${term.column.name}`);
