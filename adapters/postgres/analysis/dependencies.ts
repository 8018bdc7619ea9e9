// From the analysis of a query to the rules by which the invalidator gets from a changed row to its keys.
import pg from 'pg';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Tag } from '../../../src/formats/stored-names.js';
import { fromText, textOf } from '../formats/key-style.js';
import { MAX_KEYS_BY_NAME, type Rule, type TableDependency } from '../formats/rules.js';
import { anchorsAlong, type Path } from './paths.js';
import type { Anchor, ColumnTerm } from './scope.js';

export interface Dependency extends TableDependency {
  /** Undefined for a table that the config says a function reads. */
  path?: Path;
  /** Whether it is for the prefixes that come and go, whatever the query makes of their rows. */
  listsPrefixes?: boolean;
}

/** `number` is the parameter that `longestPrefix` matches, if there is one. */
export function dependencyOf(path: Path, pattern: string, number?: number): Dependency {
  const { relation, columns } = path.scan;
  const common = { table: relation.name, columns: [...columns].sort(), path };
  // Several arrays would take a token for each combination of their elements, so only the first counts.
  const isArray = ({ element, parameter }: Anchor) => element && parameter !== number;
  const anchors = anchorsAlong(path).filter(
    (anchor, _, all) => !isArray(anchor) || anchor === all.find(isArray),
  );
  if (anchors.length === 0) return { ...common, sources: [], rule: undefined };
  const tag: Tag = anchors.map((anchor) => ({
    parameter: anchor.parameter,
    likeness: anchor.likeness,
    ...(isArray(anchor) && { element: true }),
  }));
  const rule: Rule = {
    pattern,
    tag,
    namesValue:
      anchors.length === parseKeyTemplate(pattern).names.length &&
      tag.every(({ likeness, element }) => likeness === 'exact' && !element),
    ...(number !== undefined && { prefixes: true }),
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
