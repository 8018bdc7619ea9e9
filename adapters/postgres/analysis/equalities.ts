// Finds out which rows of a table an equality rules out. Whatever is not understood here rules out none.

import type { Likeness } from '../../../src/formats/stored-names.js';
import { PARAM } from './known-nodes.js';
import type { Node } from './node-tree.js';
import type { QueryTree } from './query-tree.js';
import { constantText, rowExpression } from './row-expression.js';
import { type ColumnTerm, Scope, solidItemsIn, type Wrap } from './scope.js';

const DEFAULT_COLLATION = 100;
/** NullTest.nulltesttype */
const IS_NULL = 0;
const builtIn = (names: string) => new Set(names.split(' ').map((name) => `pg_catalog.${name}`));
const TEXTS = builtIn('text varchar');
const INTEGERS = builtIn('int2 int4 int8');
/** Equal values of one of these have one text. */
const SPELLED_ONE_WAY = builtIn(
  'bpchar uuid bool date time timestamp timestamptz inet bytea macaddr macaddr8 anyenum',
);
/** An array prints these as their own text, but for the padding of a `char`. */
const ALIKE_IN_ARRAYS = builtIn('text varchar bpchar int2 int4 int8 numeric uuid');
const CASE_FUNCTIONS = new Map<string | undefined, Wrap>([
  ['pg_catalog.lower', 'lower'],
  ['pg_catalog.upper', 'upper'],
]);

/** One side of an equality. */
export interface Operand {
  expression: Node | undefined;
  scope: Scope;
}

/** A column reference or a parameter, once the casts that change nothing are taken off. */
interface Bare {
  node: Node;
  type: string;
  wrap?: Wrap;
}

export class Equalities {
  constructor(readonly tree: QueryTree) {}

  /** The two sides, if this is an equality that holds for no NULL. That of `= any` has an array on the right. */
  sidesOf(test: Node | undefined): [Node, Node] | undefined {
    const isAny = test?.type === 'SCALARARRAYOPEXPR' && test.flag('useOr');
    if (!(isAny || test?.type === 'OPEXPR') || !this.tree.equalities.has(test.number('opno')))
      return undefined;
    const [left, right] = test.nodes('args');
    return left && right && !this.tree.looseCollations.has(test.number('inputcollid'))
      ? [left, right]
      : undefined;
  }

  /** Whether an operand is a column or a parameter as it is. */
  isUnconverted(operand: Node): boolean {
    const bare = this.#bare(operand);
    return bare !== undefined && !bare.wrap;
  }

  /** Records that rows behind `filtered` count only if equal to `by`. `mayFilter` says which FROM items the test can thin out. */
  record(test: Node, filtered: Operand, by: Operand, mayFilter: (index: number) => boolean): void {
    const operator = this.tree.equalities.get(test.number('opno')) ?? '';
    const element = test.type === 'SCALARARRAYOPEXPR' || undefined;
    const given = element ? this.#elementOf(by.expression) : this.#bare(by.expression);
    // A citext column that equals a parameter as text equals it as citext too.
    const citext = given?.node.type === 'PARAM' ? this.#citextUnder(filtered.expression) : undefined;
    const expression = citext?.node ?? filtered.expression;
    for (const own of this.#columnsBehind({ ...filtered, expression }, mayFilter)) {
      if (given?.node.type === 'PARAM') {
        const likeness = citext ? 'case' : likenessOf(own, this.#bare(expression)?.type ?? '', given);
        const parameter = given.node.number('paramid') - 1;
        if (likeness && given.node.number('paramkind') === PARAM.EXTERN)
          own.scan.anchors.push({
            column: own.column,
            parameter,
            parameterType: given.type,
            likeness,
            element,
            wrap: given.wrap ? undefined : own.wrap,
          });
      } else if (!element) {
        const [other] = this.#columnsBehind(by);
        if (other && other.scan !== own.scan) own.scan.joins.push({ own, other, operator });
      }
    }
  }

  /** For `column = 'global'` and `column is null`. `solid` are the FROM items whose NULLs are their rows' own. */
  recordGuard(test: Node, scope: Scope, mayFilter: (index: number) => boolean, solid: number[]): void {
    if (test.type === 'NULLTEST' && test.number('nulltesttype') === IS_NULL && !test.flag('argisrow')) {
      const own = this.#solidColumn(test.node('arg'), scope, solid);
      own?.scan.guards.push({ column: own.column, text: null });
    }
    for (const [expression, other] of test.type === 'OPEXPR' ? this.#eitherWay(test) : []) {
      const constant = other.type === 'RELABELTYPE' ? (other.node('arg') as Node) : other;
      const [text, type] = [
        constantText(this.tree, constant),
        this.tree.types.get(constant.number('consttype')) ?? '',
      ];
      for (const own of text === undefined ? [] : this.#columnsBehind({ expression, scope }, mayFilter))
        if (
          !own.wrap &&
          likenessOf(own, this.#bare(expression)?.type ?? '', { node: constant, type }) === 'exact'
        )
          own.scan.guards.push({ column: own.column, text: text as string });
    }
  }

  /** For `username || '@' || domain = $1`, and for `$1 = any (aliases)`. */
  recordExpression(test: Node, scope: Scope, mayFilter: (index: number) => boolean, solid: number[]): void {
    const isAny = test.type === 'SCALARARRAYOPEXPR';
    for (const [side, other] of this.#eitherWay(test).slice(Number(isAny))) {
      const given = this.#bare(other);
      if (given?.node.type !== 'PARAM' || given.node.number('paramkind') !== PARAM.EXTERN) continue;
      const found = this.#expressionBehind(side, scope, mayFilter, solid);
      if (!found || (!isAny && this.#columnsBehind({ expression: side, scope }, mayFilter).length > 0))
        continue;
      const { first, type, columns, parts } = found;
      const likeness = likenessOf({}, isAny ? type.replace('._', '.') : type, given);
      const expression = {
        columns,
        givesMany: isAny,
        parts: isAny ? `pg_catalog.unnest(${parts.join('\0')})`.split('\0') : parts,
      };
      const parameter = given.node.number('paramid') - 1;
      if (likeness)
        first.scan.anchors.push({
          column: first.column,
          parameter,
          parameterType: given.type,
          likeness,
          expression,
        });
    }
  }

  #eitherWay(test: Node): [Node, Node][] {
    const sides = this.sidesOf(test);
    return sides ? [sides, [sides[1], sides[0]]] : [];
  }

  /** It may be an output column of a view. */
  #expressionBehind(
    node: Node,
    scope: Scope,
    mayFilter: (index: number) => boolean,
    solid: number[],
  ): ReturnType<typeof rowExpression> {
    const index = node.type === 'VAR' && node.number('varlevelsup') === 0 ? node.number('varno') : 0;
    const inner = mayFilter(index) ? scope.sources.get(index) : undefined;
    if (!(inner instanceof Scope))
      return rowExpression(this.tree, node, (reference) => this.#solidColumn(reference, scope, solid));
    const target = inner.output(node.number('varattno'));
    const output =
      target && !inner.isSetOperation && inner.canFilterBy(target) ? target.node('expr') : undefined;
    return (
      output && this.#expressionBehind(output, inner, () => true, solidItemsIn(inner.query.node('jointree')))
    );
  }

  /** A column of one of this scope's own tables. A test that NULL can pass says nothing of the rows of any other. */
  #solidColumn(node: Node | undefined, scope: Scope, solid: number[]): ColumnTerm | undefined {
    const { node: reference, wrap } = this.#bare(node) ?? {};
    if (reference?.type !== 'VAR' || wrap || reference.number('varlevelsup') > 0) return undefined;
    const scan = solid.includes(reference.number('varno'))
      ? scope.sources.get(reference.number('varno'))
      : undefined;
    const column = scan && !(scan instanceof Scope) && scan.relation.columns[reference.number('varattno')];
    return column ? { scan, column } : undefined;
  }

  /**
   * Follows a reference through joins, views and subqueries. With `mayFilter`, it gives the columns by which rows can be
   * left out. Without, it gives the one column that all of the reference's values come from.
   */
  #columnsBehind({ expression, scope }: Operand, mayFilter?: (index: number) => boolean): ColumnTerm[] {
    const bare = this.#bare(expression);
    if (bare?.node.type !== 'VAR') return [];
    const [levels, index, number] = [
      bare.node.number('varlevelsup'),
      bare.node.number('varno'),
      bare.node.number('varattno'),
    ];
    if (number < 1 || (mayFilter && levels > 0)) return [];
    const home = scope.up(levels);
    const [aliases, source] = [home.aliases(index), home.sources.get(index)];
    if (!aliases && mayFilter?.(index)) home.outerJoins.require(index);
    let terms: ColumnTerm[] = [];
    if (aliases) terms = this.#columnsBehind({ expression: aliases[number - 1], scope: home }, mayFilter);
    else if (mayFilter?.(index) === false) terms = [];
    else if (source instanceof Scope) terms = this.#columnsOfOutput(source, number, mayFilter !== undefined);
    else if (source?.relation.columns[number])
      terms = [{ scan: source, column: source.relation.columns[number] }];
    return bare.wrap
      ? terms.filter(({ wrap }) => !wrap).map((term) => ({ ...term, wrap: bare.wrap }))
      : terms;
  }

  #columnsOfOutput(scope: Scope, number: number, toFilter: boolean): ColumnTerm[] {
    const target = scope.output(number);
    if (!target || (toFilter && !scope.canFilterBy(target))) return [];
    const expression = target.node('expr');
    if (!scope.isSetOperation)
      return this.#columnsBehind({ expression, scope }, toFilter ? () => true : undefined);
    if (!toFilter || !scope.combinesAlike(number)) return [];
    const type = this.#bare(expression)?.type ?? '';
    const collation = expression?.number('varcollid');
    // A branch of another type or collation is converted on its way out.
    const isAlike = ({ column, wrap }: ColumnTerm) =>
      !wrap &&
      (column.type === type || [TEXTS, INTEGERS].some((all) => all.has(column.type) && all.has(type)));
    return [...scope.sources.values()]
      .filter((source) => source instanceof Scope)
      .filter((branch) => branch.output(number)?.node('expr')?.number('varcollid') === collation)
      .flatMap((branch) => this.#columnsOfOutput(branch, number, true))
      .filter(isAlike);
  }

  /** An array parameter, as if it were one of its elements. */
  #elementOf(node: Node | undefined): Bare | undefined {
    const array = node?.type === 'PARAM' ? this.#bare(node) : undefined;
    const type = array?.type.replace('._', '.') ?? '';
    return array && ALIKE_IN_ARRAYS.has(type) ? { ...array, type } : undefined;
  }

  /** The citext that this takes as text. */
  #citextUnder(node: Node | undefined): Bare | undefined {
    if (node?.type !== 'RELABELTYPE' || !TEXTS.has(this.tree.types.get(node.number('resulttype')) ?? ''))
      return undefined;
    const inner = this.#bare(node.node('arg'));
    return inner?.type.endsWith('.citext') && !inner.wrap ? inner : undefined;
  }

  #bare(node: Node | undefined): Bare | undefined {
    if (!node) return undefined;
    const { types, routines } = this.tree;
    if (node.type === 'VAR' || node.type === 'PARAM')
      return { node, type: types.get(node.number('vartype') || node.number('paramtype')) ?? '' };
    const [argument, ...more] = node.type === 'FUNCEXPR' ? node.nodes('args') : [node.node('arg')];
    const wrap = CASE_FUNCTIONS.get(routines.get(node.number('funcid'))?.name);
    // Equal values of citext are the same under `lower`, which takes them as text.
    const citext = wrap === 'lower' && this.#citextUnder(argument);
    if (citext && node.number('inputcollid') === DEFAULT_COLLATION) return { ...citext, wrap };
    const inner = more.length === 0 ? this.#bare(argument) : undefined;
    if (!inner) return undefined;
    const result = types.get(node.number('resulttype')) ?? '';
    if (node.type === 'RELABELTYPE')
      return result === inner.type || (TEXTS.has(result) && TEXTS.has(inner.type)) ? inner : undefined;
    if (inner.wrap) return undefined;
    if (node.type === 'COERCEVIAIO')
      return TEXTS.has(result) &&
        node.node('arg')?.type === 'VAR' &&
        (INTEGERS.has(inner.type) || inner.type === 'pg_catalog.uuid')
        ? { ...inner, wrap: 'text' }
        : undefined;
    return wrap && TEXTS.has(inner.type) ? { ...inner, wrap } : undefined;
  }
}

/** `type` is that of the reference to the column. */
function likenessOf({ wrap }: Pick<ColumnTerm, 'wrap'>, type: string, parameter: Bare): Likeness | undefined {
  const both = (types: Set<string>) => types.has(type) && types.has(parameter.type);
  if (parameter.wrap || wrap === 'lower' || wrap === 'upper') return 'case';
  if (wrap === 'text') return TEXTS.has(parameter.type) ? 'exact' : undefined;
  if (both(TEXTS) || both(INTEGERS)) return 'exact';
  if (type !== parameter.type) return undefined;
  if (type.endsWith('.citext')) return 'case';
  return type === 'pg_catalog.numeric' ? 'number' : SPELLED_ONE_WAY.has(type) ? 'exact' : undefined;
}
