import { SetupError } from '../../../src/common/errors.js';
import type { Queryable, Session } from '../connection/session.js';
import { PARAM, unknownKind } from './known-nodes.js';
import { type CatalogObject, namesOf, objectsIn } from './meaning.js';
import { nodesIn } from './node-tree.js';
import { findPaths, type Path } from './paths.js';
import { readQueryTree } from './query-tree.js';
import { findRoutineInputs, type RoutineInputs } from './routines.js';
import { findAlternatives, findScans } from './scans.js';

/** All that a query's result depends on. */
export interface Analysis extends RoutineInputs {
  /** What its names resolve to. For two queries of one text it is the same only if they give the same answers. */
  meaning: unknown[];
  /** Those of users and extensions that it names, or that its functions do. */
  objects: CatalogObject[];
  /** The tables that it reads with the rights of whoever runs it. */
  guarded: string[];
  parameters: number;
  /** One for each mention of a table, in views too. */
  paths: Path[];
  /** The same for each choice among the branches of its ORs. A change clears what any of these leads to. */
  alternatives: Path[];
  views: string[];
  /** The names of the result's columns. */
  outputs: string[];
  /** Parts of the parse tree that were not understood. If there are any, the rest may be incomplete. */
  unknown: string[];
}

/** Such a query is valid, and yet every read of it would fail. */
export class LocksRows extends SetupError {
  constructor(lookup = '') {
    super(
      `${lookup && `lookup ${lookup}: `}it locks rows, as with FOR UPDATE or FOR SHARE, and a lookup runs in a read-only transaction; take the clause out`,
    );
  }
}

/** To be called in a transaction. Rejects if the query is not valid. It may read the `settings` that are set for it. */
export async function analyze(
  db: Session,
  sql: string,
  catalog: Queryable = db,
  settings: string[] = [],
): Promise<Analysis> {
  const tree = await readQueryTree(db, sql, catalog);
  const nodes = [...nodesIn(tree.query)];
  const { scans, systemColumns } = findScans(tree);
  const inputs = await findRoutineInputs(db, catalog, tree, settings);
  if (inputs.locksRows) throw new LocksRows();
  if (systemColumns) inputs.unwatchable.push('a system column');
  if (nodes.some(({ type }) => type === 'TABLESAMPLECLAUSE')) inputs.unwatchable.push('TABLESAMPLE');
  const parameters = nodes.filter(
    (node) => node.type === 'PARAM' && node.number('paramkind') === PARAM.EXTERN,
  );
  const outputs = tree.query.nodes('targetList').map((target) => target.text('resname') ?? '');
  const columnsRead = scans.map(({ relation, columns }) => [
    relation.name,
    Object.values(relation.columns).filter(({ name }) => columns.has(name)),
  ]);
  const objects = [...objectsIn(nodes), ...inputs.inBodies.objects];
  const checkedAsReader = nodes.filter((node) => node.text('checkAsUser') === '0');
  return {
    ...inputs,
    meaning: [await namesOf(catalog, objects), columnsRead, outputs],
    objects,
    guarded: checkedAsReader.flatMap((node) => tree.relations.get(node.number('relid'))?.name ?? []),
    parameters: Math.max(0, ...parameters.map((node) => node.number('paramid'))),
    outputs,
    unknown: [...new Set(nodes.flatMap((node) => unknownKind(node) ?? []))],
    paths: findPaths(scans),
    alternatives: findAlternatives(tree).flatMap(findPaths),
    views: [...tree.relations.values()].filter(({ kind }) => kind === 'v').map(({ name }) => name),
  };
}
