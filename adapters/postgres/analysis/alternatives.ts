// A row that passes `a or b` passes one of the two. So the query is walked once for each choice of branches, and a
// change clears what it would under any of them.
import { PARAM } from './known-nodes.js';
import { Node, nodesIn } from './node-tree.js';

/** Past this many choices of branches, a further OR rules out no rows. */
export const MAX_ALTERNATIVES = 16;

/** The branch that each OR takes, by the number of its scope. An OR that is left out rules out no rows. */
export type Choices = Map<Node, Map<number, Node>>;

/** An OR that a walk has met, and had no choice for. */
export interface OpenChoice {
  test: Node;
  scope: number;
  branches: Node[];
}

export function choosing(choices: Choices, { test, scope }: OpenChoice, branch: Node): Choices {
  return new Map(choices).set(test, new Map(choices.get(test)).set(scope, branch));
}

const branchesByTest = new WeakMap<Node, Node[]>();

/** Those of an OR, or of an IN with a list. Empty for any other test, and where none could lead to a key. */
export function branchesOf(test: Node): Node[] {
  const known = branchesByTest.get(test);
  if (known) return known;
  const branches = test.text('boolop') === 'or' ? test.nodes('args') : equalitiesIn(test);
  const useful = branches.some(mayLeadToKey) ? branches : [];
  branchesByTest.set(test, useful);
  return useful;
}

function mayLeadToKey(branch: Node): boolean {
  const nodes = [...nodesIn(branch)];
  const isParameter = (node: Node) => node.type === 'PARAM' && node.number('paramkind') === PARAM.EXTERN;
  return nodes.some(isParameter) || nodes.filter(({ type }) => type === 'VAR').length > 1;
}

function equalitiesIn(test: Node): Node[] {
  const [left, given] = test.type === 'SCALARARRAYOPEXPR' && test.flag('useOr') ? test.nodes('args') : [];
  // A list of varchar is compared as text.
  const isRelabelled = given?.type === 'ARRAYCOERCEEXPR' && given.node('elemexpr')?.type === 'RELABELTYPE';
  const list = isRelabelled ? given.node('arg') : given;
  if (!left || !list?.type.match(/^ARRAY(EXPR)?$/) || list.flag('multidims')) return [];
  const asCompared = (element: Node) =>
    isRelabelled
      ? new Node('RELABELTYPE', new Map(given.node('elemexpr')?.fields).set('arg', element))
      : element;
  return list
    .nodes('elements')
    .map((element) => new Node('OPEXPR', new Map(test.fields).set('args', [left, asCompared(element)])));
}
