// From the analysis of a query to the rules by which the invalidator gets from a changed row to its keys.
import pg from 'pg';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import { fromText, textOf } from '../formats/key-style.js';
import { MAX_KEYS_BY_NAME, type Rule, type TableDependency } from '../formats/rules.js';
import { anchorsAlong, type Path } from './paths.js';
import type { Anchor, ColumnTerm } from './scope.js';

export interface Dependency extends TableDependency {
  /** Undefined for a table that the config says a function reads. */
  path?: Path;
}

export function dependencyOf(path: Path, pattern: string): Dependency {
  const { relation, columns } = path.scan;
  const common = { table: relation.name, columns: [...columns].sort(), path };
  const anchors = anchorsAlong(path);
  if (anchors.length === 0) return { ...common, sources: [], rule: undefined };
  const rule: Rule = {
    pattern,
    tag: anchors.map(({ parameter, likeness }) => ({ parameter, likeness })),
    namesValue:
      anchors.length === parseKeyTemplate(pattern).names.length &&
      anchors.every(({ likeness }) => likeness === 'exact'),
  };
  if (!path.via) return { ...common, sources: anchors.map(({ column }) => column.name), rule };
  const sources = [
    ...new Set([...path.anchors, ...path.via.joins.map(({ own }) => own)].map(({ column }) => column.name)),
  ];
  return { ...common, sources, rule: { ...rule, query: followJoins(path, anchors, sources) } };
}

/** Joins the changed rows' texts to the tables along the path, as the lookup's own query does. */
function followJoins(start: Path, anchors: Anchor[], sources: string[]): string {
  const steps: Path[] = [];
  for (let step: Path | undefined = start; step; step = step.via?.path) steps.push(step);
  const field = (at: number, name: string) =>
    at === 0 ? `t0.c${sources.indexOf(name)}` : `t${at}.${pg.escapeIdentifier(name)}`;
  const term = (at: number, { column, wrap }: ColumnTerm) => {
    const value = at === 0 ? fromText(field(at, column.name), column.type) : field(at, column.name);
    if (wrap === 'text') return `${value}::text`;
    return wrap
      ? `${wrap}(${value}${at === 0 && column.collation ? ` collate ${column.collation}` : ''})`
      : value;
  };

  const joins = steps.flatMap(({ via }, at) =>
    via
      ? `join ${via.path.scan.relation.name} t${at + 1} on ${via.joins.map(({ own, other, operator }) => `${term(at, own)} ${operator} ${term(at + 1, other)}`).join(' and ')}`
      : [],
  );
  const texts = anchors.map((anchor) => {
    const at = steps.findIndex((step) => step.anchors.includes(anchor));
    const value = field(at, anchor.column.name);
    return at === 0 ? `${value}::text` : textOf(value, anchor.column.type);
  });
  // With no DISTINCT, a change that reaches very many rows is given up early.
  return `select array[${texts.join(', ')}] as texts
    from unnest(${sources.map((_, at) => `$${at + 1}::text[]`).join(', ')}) t0 (${sources.map((_, at) => `c${at}`).join(', ')})
    ${joins.join('\n    ')} limit ${MAX_KEYS_BY_NAME + 1}`;
}
