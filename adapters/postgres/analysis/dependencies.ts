import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Tag } from '../../../src/formats/stored-names.js';
import { type JoinPath, joinQuery } from '../formats/join-query.js';
import type { Rule, TableDependency } from '../formats/rules.js';
import { anchorsAlong, type Path, stepsOf } from './paths.js';
import type { Anchor, ColumnTerm } from './scope.js';

export interface Dependency extends TableDependency {
  /** Undefined for a table that the config says a function reads. */
  path?: Path;
  /** What its rule's query is made from. */
  joinPath?: JoinPath;
  /** Whether it is for the prefixes that come and go, whatever the query makes of their rows. */
  listsPrefixes?: boolean;
}

/** `number` is the parameter that `longestPrefix` matches, if there is one. */
export function dependencyOf(
  path: Path,
  pattern: string,
  number?: number,
  isUsable = (_: Anchor) => true,
): Dependency {
  const { relation, columns } = path.scan;
  const common = { table: relation.name, columns: [...columns].sort(), path };
  // Several arrays would take a token for each combination of their elements, so only the first counts.
  const isArray = ({ element, parameter }: Anchor) => element && parameter !== number;
  const hasMany = (anchor: Anchor) => isArray(anchor) || anchor.expression?.givesMany;
  const anchors = anchorsAlong(path)
    .filter(isUsable)
    .filter((anchor, _, all) => !hasMany(anchor) || anchor === all.find(hasMany));
  const steps = stepsOf(path);
  if (anchors.length === 0 && steps.every(({ scan }) => scan.guards.length === 0))
    return { ...common, sources: [], rule: undefined };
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
  const { guards } = path.scan;
  const only = guards.length > 0 ? { only: guards.map(({ text }) => text) } : {};
  const guarded = guards.map(({ column }) => column.name);
  if (!path.via && !anchors.some(({ expression }) => expression))
    return { ...common, ...only, sources: [...anchors.map(({ column }) => column.name), ...guarded], rule };
  const own = [...path.anchors.flatMap(columnsOf), ...(path.via?.joins.map(({ own }) => own.column) ?? [])];
  const sources = [...new Set(own.map(({ name }) => name))];
  const joinPath = joinPathOf(steps, anchors, sources);
  const takesNulls = path.anchors.some(({ expression }) => expression) || undefined;
  return {
    ...common,
    ...only,
    sources: [...sources, ...guarded],
    rule: { ...rule, query: joinQuery(joinPath), takesNulls },
    joinPath,
  };
}

/** Without those that say the same as another. */
export function dependenciesOf(
  paths: Path[],
  pattern: string,
  isUsable?: (anchor: Anchor) => boolean,
): Dependency[] {
  const all = paths.map((path) => dependencyOf(path, pattern, undefined, isUsable));
  const texts = all.map(({ path, ...stored }) => JSON.stringify(stored));
  return all.filter((_, at) => texts.indexOf(texts[at] ?? '') === at);
}

const columnsOf = ({ column, expression }: Anchor) => expression?.columns ?? [column];

function joinPathOf(steps: Path[], anchors: Anchor[], sources: string[]): JoinPath {
  const term = ({ column, wrap }: ColumnTerm) => ({ column, wrap });
  return {
    sources,
    steps: steps.flatMap(({ via }) =>
      via
        ? {
            table: via.path.scan.relation.name,
            joins: via.joins.map(({ own, other, operator }) => ({
              own: term(own),
              other: term(other),
              operator,
            })),
            guards: via.path.scan.guards,
          }
        : [],
    ),
    outputs: anchors.map((anchor) => ({
      step: steps.findIndex((step) => step.anchors.includes(anchor)),
      column: anchor.column,
      expression: anchor.expression,
    })),
  };
}
