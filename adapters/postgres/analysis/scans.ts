// Walks a query for the tables and columns that it reads, and for the conditions that its result puts on their rows.
import { SetupError } from '../../../src/common/errors.js';
import { branchesOf, type Choices, choosing, MAX_ALTERNATIVES, type OpenChoice } from './alternatives.js';
import { Equalities, type Operand } from './equalities.js';
import { JOIN, RTE, SUBLINK } from './known-nodes.js';
import { Node, nodesIn, type Tree } from './node-tree.js';
import type { QueryTree } from './query-tree.js';
import { itemsIn, type Scan, Scope, solidItemsIn } from './scope.js';

/** A WITH query is walked once for each use, so a few that use each other can add up to very many. */
const MAX_SCOPES = 5000;
/** These are walked by their own rules. Every other field of a SELECT is searched for what it reads. */
const STRUCTURE = new Set(['rtable', 'jointree', 'targetList', 'cteList', 'setOperations']);

export interface Reads {
  scans: Scan[];
  /** Whether it reads a column such as `xmin` or `ctid`. */
  systemColumns: boolean;
  /** The expressions that the result rests on, with all their parts. */
  evaluated: Node[];
}

export function findScans(tree: QueryTree): Reads {
  const walk = new Walk(tree);
  walk.readOutput(walk.enter(tree.query, undefined), 0);
  return walk;
}

/** The scans under each choice of branches. They also have what only `watch: auto` can use: guards and expressions. */
export function findAlternatives(tree: QueryTree): Scan[][] {
  const [done, waiting]: [Scan[][], Choices[]] = [[], [new Map()]];
  for (let choices = waiting.shift(); choices; choices = waiting.shift()) {
    const [walk, chosen] = [new Walk(tree, choices), choices];
    walk.readOutput(walk.enter(tree.query, undefined), 0);
    const open = walk.open.find(
      ({ branches }) => done.length + waiting.length + branches.length <= MAX_ALTERNATIVES,
    );
    if (open) waiting.push(...open.branches.map((branch) => choosing(chosen, open, branch)));
    else done.push(walk.scans);
  }
  return done;
}

class Walk implements Reads {
  readonly scans: Scan[] = [];
  systemColumns = false;
  readonly evaluated: Node[] = [];
  readonly open: OpenChoice[] = [];
  readonly #choices: Choices | undefined;
  readonly #tree: QueryTree;
  readonly #equalities: Equalities;
  readonly #subLinks = new Map<Scope, Map<Node, Scope>>();
  #scopes = 0;

  constructor(tree: QueryTree, choices?: Choices) {
    this.#choices = choices;
    this.#tree = tree;
    this.#equalities = new Equalities(tree);
  }

  /** Walks all of a SELECT but its output columns, of which only those count that something reads. */
  enter(query: Node, outer: Scope | undefined): Scope {
    if (++this.#scopes > MAX_SCOPES) throw new SetupError(`it has more than ${MAX_SCOPES} subqueries`);
    const scope = new Scope(query, outer, this.#scopes);
    const from = query.node('setOperations') ?? query.node('jointree');
    for (const index of itemsIn(from)) this.#addSource(scope, index);
    this.#readConditions(query.node('jointree'), scope);
    for (const [field, value] of query.fields) if (!STRUCTURE.has(field)) this.#read(value, scope);
    for (const cte of query.nodes('cteList').filter((node) => node.flag('cterecursive')))
      this.readOutput(this.enter(cte.node('ctequery') as Node, scope), 0);

    // These decide which rows come out, whoever reads them.
    const all = scope.isSetOperation || query.flag('hasTargetSRFs');
    for (const target of query.nodes('targetList'))
      if (all || target.number('ressortgroupref') !== 0) this.readOutput(scope, target.number('resno'));
    return scope;
  }

  /** 0 is the whole row. */
  readOutput(scope: Scope, number: number): void {
    if (scope.outputsRead.has(number)) return;
    scope.outputsRead.add(number);
    if (number === 0) {
      for (const target of scope.query.nodes('targetList')) this.readOutput(scope, target.number('resno'));
    } else if (scope.isSetOperation) {
      for (const branch of scope.sources.values())
        if (branch instanceof Scope) this.readOutput(branch, number);
    } else this.#read(scope.output(number), scope);
  }

  #addSource(scope: Scope, index: number): void {
    const entry = scope.entry(index) as Node;
    const kind = entry.number('rtekind');
    const relation = this.#tree.relations.get(entry.number('relid'));
    if (kind === RTE.RELATION && relation) {
      const scan: Scan = { relation, columns: new Set(), anchors: [], joins: [], guards: [] };
      this.scans.push(scan);
      scope.sources.set(index, scan);
    } else if (kind === RTE.SUBQUERY) {
      scope.sources.set(index, this.enter(entry.node('subquery') as Node, scope));
    } else if (kind === RTE.CTE) {
      const home = scope.up(entry.number('ctelevelsup'));
      const cte = home.query.nodes('cteList').find((node) => node.text('ctename') === entry.text('ctename'));
      if (!cte) throw new Error('a WITH query was not found');
      if (!cte.flag('cterecursive')) scope.sources.set(index, this.enter(cte.node('ctequery') as Node, home));
    }
    for (const [field, value] of entry.fields) if (field !== 'subquery') this.#read(value, scope);
  }

  #readConditions(item: Node | undefined, scope: Scope): void {
    if (!item || item.type === 'RANGETBLREF') return;
    const [left, right] = [item.node('larg'), item.node('rarg')];
    for (const child of [...item.nodes('fromlist'), left, right]) this.#readConditions(child, scope);
    this.#read(item.fields.get('quals'), scope);
    const thin = (side: Node | undefined) => {
      const [indexes, solid] = [itemsIn(side), solidItemsIn(side)];
      const mayFilter = (index: number) => indexes.includes(index);
      for (const { test, isBranch } of this.#testsIn(item.node('quals'), scope)) {
        this.#recordTest(test, scope, mayFilter);
        if (this.#choices) this.#equalities.recordExpression(test, scope, mayFilter, solid);
        if (isBranch) this.#equalities.recordGuard(test, scope, mayFilter, solid);
      }
    };
    const type = item.number('jointype');
    // An outer join keeps the rows of its outer side whatever the condition says.
    thin({ [JOIN.INNER]: item, [JOIN.LEFT]: right, [JOIN.RIGHT]: left }[type]);
    const nullable = (side: Node | undefined, other: Node | undefined) => [
      { indexes: itemsIn(side), thinOtherSide: () => thin(other) },
    ];
    scope.outerJoins.add([
      ...(type === JOIN.LEFT || type === JOIN.FULL ? nullable(right, left) : []),
      ...(type === JOIN.RIGHT || type === JOIN.FULL ? nullable(left, right) : []),
    ]);
  }

  /** Those that a row must all pass, under the choices of this walk. */
  #testsIn(condition: Node | undefined, scope: Scope, isBranch = false): { test: Node; isBranch: boolean }[] {
    return conjuncts(condition).flatMap((test) => {
      const branches = this.#choices ? branchesOf(test) : [];
      if (branches.length === 0) return { test, isBranch };
      const branch = this.#choices?.get(test)?.get(scope.number);
      if (!branch) this.open.push({ test, scope: scope.number, branches });
      return this.#testsIn(branch, scope, true);
    });
  }

  #recordTest(test: Node, scope: Scope, mayFilter: (index: number) => boolean): void {
    const equalities = this.#equalities;
    const inner = this.#subLinks.get(scope)?.get(test);
    const at = (expression: Node, home = scope): Operand => ({ expression, scope: home });
    if (!inner) {
      const [left, right] = equalities.sidesOf(test) ?? [];
      if (!left || !right) return;
      equalities.record(test, at(left), this.#valueOf(right, scope), mayFilter);
      if (test.type === 'OPEXPR') equalities.record(test, at(right), this.#valueOf(left, scope), mayFilter);
    } else if (test.number('subLinkType') === SUBLINK.ANY) {
      const comparison = test.node('testexpr') as Node;
      const [left, right] = equalities.sidesOf(comparison) ?? [];
      const [target, ...more] = inner.query.nodes('targetList').filter((output) => !output.flag('resjunk'));
      const output = target?.node('expr');
      if (!left || !right || !target || !output || more.length > 0 || inner.isSetOperation) return;
      if (!equalities.isUnconverted(right)) return;
      equalities.record(comparison, at(left), at(output, inner), mayFilter);
      if (inner.canFilterBy(target)) equalities.record(comparison, at(output, inner), at(left), () => true);
    } else if (test.number('subLinkType') === SUBLINK.EXISTS && !inner.isGrouped) {
      // A row of ours passes only with a row of the subquery that it is equal to.
      for (const condition of conjuncts(inner.query.node('jointree')?.node('quals'))) {
        const sides = (condition.type === 'OPEXPR' && equalities.sidesOf(condition)) || [];
        sides.forEach((side, position) => {
          const ours = fromOuterQuery(side);
          if (ours) equalities.record(condition, at(ours), at(sides[1 - position] as Node, inner), mayFilter);
        });
      }
    }
  }

  /** A scalar subquery has the value of its output column, in one of its rows. */
  #valueOf(expression: Node, scope: Scope): Operand {
    const inner = this.#subLinks.get(scope)?.get(expression);
    return inner && expression.number('subLinkType') === SUBLINK.EXPR && !inner.isSetOperation
      ? { expression: inner.output(1)?.node('expr'), scope: inner }
      : { expression, scope };
  }

  #read(tree: Tree | undefined, scope: Scope): void {
    if (Array.isArray(tree)) for (const item of tree) this.#read(item, scope);
    if (!(tree instanceof Node)) return;
    this.evaluated.push(tree);
    if (tree.type === 'VAR') {
      this.#readColumn(scope.up(tree.number('varlevelsup')), tree.number('varno'), tree.number('varattno'));
    } else if (tree.type === 'SUBLINK') {
      const known = this.#subLinks.get(scope) ?? new Map<Node, Scope>();
      if (known.has(tree)) return;
      const inner = this.enter(tree.node('subselect') as Node, scope);
      this.#subLinks.set(scope, (this.#subLinks.get(scope) ?? known).set(tree, inner));
      if (tree.number('subLinkType') !== SUBLINK.EXISTS) this.readOutput(inner, 0);
      this.#read(tree.fields.get('testexpr'), scope);
    } else {
      for (const value of tree.fields.values()) this.#read(value, scope);
    }
  }

  #readColumn(scope: Scope, index: number, number: number): void {
    const [aliases, source] = [scope.aliases(index), scope.sources.get(index)];
    if (number < 0) this.systemColumns = true;
    else if (aliases)
      for (const alias of number === 0 ? aliases : [aliases[number - 1]]) this.#read(alias, scope);
    else if (source instanceof Scope) this.readOutput(source, number);
    else if (source) {
      const { columns } = source.relation;
      for (const column of number === 0 ? Object.values(columns) : [columns[number]])
        if (column) source.columns.add(column.name);
    }
  }
}

function conjuncts(test: Node | undefined): Node[] {
  if (test?.type === 'BOOLEXPR' && test.text('boolop') === 'and')
    return test.nodes('args').flatMap(conjuncts);
  return test ? [test] : [];
}

/** An expression over one column of the query around it, as that query would write it. */
function fromOuterQuery(expression: Node): Node | undefined {
  const references = [...nodesIn(expression)].filter(({ type }) => type === 'VAR');
  if (references.length !== 1 || references[0]?.number('varlevelsup') !== 1) return undefined;
  const lift = (tree: Tree): Tree => {
    if (Array.isArray(tree)) return tree.map(lift);
    if (!(tree instanceof Node)) return tree;
    return new Node(
      tree.type,
      new Map([...tree.fields].map(([name, value]) => [name, name === 'varlevelsup' ? '0' : lift(value)])),
    );
  };
  return lift(expression) as Node;
}
