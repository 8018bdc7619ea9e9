// From the analysis of a query to the rules by which the invalidator gets from a changed row to its keys.
import pg from 'pg';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Tag } from '../../../src/formats/stored-names.js';
import { fromText, textOf } from '../formats/key-style.js';
import { literal } from '../formats/literals.js';
import { MAX_KEYS_BY_NAME, type Rule, type TableDependency } from '../formats/rules.js';
import { anchorsAlong, type Path, stepsOf } from './paths.js';
import type { Attribute } from './query-tree.js';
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
  const hasMany = (anchor: Anchor) => isArray(anchor) || anchor.expression?.givesMany;
  const anchors = anchorsAlong(path).filter(
    (anchor, _, all) => !hasMany(anchor) || anchor === all.find(hasMany),
  );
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
  const takesNulls = path.anchors.some(({ expression }) => expression) || undefined;
  return {
    ...common,
    ...only,
    sources: [...sources, ...guarded],
    rule: { ...rule, query: followJoins(steps, anchors, sources), takesNulls },
  };
}

/** Without those that say the same as another. */
export function dependenciesOf(paths: Path[], pattern: string): Dependency[] {
  const all = paths.map((path) => dependencyOf(path, pattern));
  const texts = all.map(({ path, ...stored }) => JSON.stringify(stored));
  return all.filter((_, at) => texts.indexOf(texts[at] ?? '') === at);
}

const columnsOf = ({ column, expression }: Anchor) => expression?.columns ?? [column];

/** Joins the changed rows' texts to the tables along the path, as the lookup's own query does. */
function followJoins(steps: Path[], anchors: Anchor[], sources: string[]): string {
  const field = (at: number, name: string) =>
    at === 0 ? `t0.c${sources.indexOf(name)}` : `t${at}.${pg.escapeIdentifier(name)}`;
  const term = (at: number, { column, wrap }: Omit<ColumnTerm, 'scan'>) => {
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
    const { parts, columns } = anchor.expression ?? {};
    const sqlOf = (column: Attribute | undefined) => (column ? `(${term(at, { column })})` : '');
    if (parts) return `(${parts.map((part, place) => part + sqlOf(columns?.[place])).join('')})::text`;
    const value = field(at, anchor.column.name);
    return at === 0 ? `${value}::text` : textOf(value, anchor.column.type);
  });
  const guards = steps.flatMap(({ scan }, at) =>
    scan.guards.flatMap(({ column, text }) =>
      at > 0 ? `${field(at, column.name)}${text === null ? ' is null' : `::text = ${literal(text)}`}` : [],
    ),
  );
  // With no DISTINCT, a change that reaches very many rows is given up early.
  return `select array[${texts.join(', ')}]::text[] as texts
    from unnest(${sources.map((_, at) => `$${at + 1}::text[]`).join(', ')}) t0 (${sources.map((_, at) => `c${at}`).join(', ')})
    ${joins.join('\n    ')} where ${['true', ...guards].join(' and ')} limit ${MAX_KEYS_BY_NAME + 1}`;
}
