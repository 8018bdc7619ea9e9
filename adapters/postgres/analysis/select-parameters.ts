// From the analysis of a query to the parameters for which its tables have rows.
import pg from 'pg';
import { SetupError } from '../../../src/common/errors.js';
import { textOf } from '../formats/key-style.js';
import type { Analysis } from './analyze.js';
import type { ColumnTerm, Scan } from './scope.js';

/** Mentions of tables, each with the earlier one that it is joined to. The first has none. */
type JoinTree = Map<Scan, Scan | undefined>;

/**
 * A query for the distinct sets of parameters, as a sorted column `texts`. `names` are the key's placeholders, at least
 * one. Throws a SetupError that says why if no rows give them all.
 */
export function selectParameters({ paths }: Analysis, names: string[]): string {
  const scans = paths.map(({ scan }) => scan);
  const free = names.find((_, parameter) => !scans.some((scan) => anchorOf(scan, parameter)));
  if (free !== undefined) throw new SetupError(`its query does not compare {${free}} to a column with =`);

  // Each branch of a UNION or an outer join may have keys that the others lack.
  const selects = new Map<string, string>();
  for (const start of scans.filter(({ anchors }) => anchors.length > 0)) {
    const tree = joinTree(start, names.length);
    if (tree) selects.set(scans.map((scan) => tree.has(scan)).join(), selectFrom(tree, names.length));
  }
  if (selects.size === 0)
    throw new SetupError('its placeholders are compared to tables that no equality joins to each other');
  return `select distinct texts from (${[...selects.values()].join(' union all ')}) found (texts)
    where array_position(texts, null) is null order by texts`;
}

function anchorOf({ anchors }: Scan, wanted: number) {
  const own = anchors.filter(({ parameter, element }) => parameter === wanted && !element);
  return own.find(({ likeness }) => likeness === 'exact') ?? own[0];
}

/** Joins the nearest table that gives each parameter. Undefined if one is out of reach. */
function joinTree(start: Scan, parameters: number): JoinTree | undefined {
  const reached: JoinTree = new Map([[start, undefined]]);
  for (const scan of reached.keys())
    for (const { other } of scan.joins) if (!reached.has(other.scan)) reached.set(other.scan, scan);
  const needed = new Set<Scan>();
  for (let parameter = 0; parameter < parameters; parameter++) {
    const nearest = [...reached.keys()].find((scan) => anchorOf(scan, parameter));
    if (!nearest) return undefined;
    for (let scan: Scan | undefined = nearest; scan; scan = reached.get(scan)) needed.add(scan);
  }
  return new Map([...reached].filter(([scan]) => needed.has(scan)));
}

function selectFrom(tree: JoinTree, parameters: number): string {
  const scans = [...tree.keys()];
  const term = ({ scan, column, wrap }: ColumnTerm) => {
    const field = `t${scans.indexOf(scan)}.${pg.escapeIdentifier(column.name)}`;
    return wrap === 'text' ? `${field}::text` : wrap ? `${wrap}(${field})` : field;
  };
  const tables = [...tree].map(([scan, parent], at) => {
    const table = `${scan.relation.name} t${at}`;
    const conditions = parent?.joins
      .filter(({ other }) => other.scan === scan)
      .map(({ own, operator, other }) => `${term(own)} ${operator} ${term(other)}`);
    return conditions ? `join ${table} on ${conditions.join(' and ')}` : table;
  });
  const texts = Array.from({ length: parameters }, (_, parameter) => {
    const [text] = scans.flatMap((scan) => {
      const anchor = anchorOf(scan, parameter);
      return anchor ? textOf(term({ scan, ...anchor }), anchor.column.type) : [];
    });
    return `${text} collate "C"`;
  });
  return `select array[${texts.join(', ')}] from ${tables.join(' ')}`;
}
