// One SELECT within a query, and what its column references lead to.
import type { Likeness } from '../../../src/formats/stored-names.js';
import { JOIN, RTE } from './known-nodes.js';
import { type Node, nodesIn } from './node-tree.js';
import { OuterJoins } from './outer-joins.js';
import type { Attribute, Relation } from './query-tree.js';

/** A column, perhaps under `lower` or `upper`, or cast to text. */
export interface ColumnTerm {
  scan: Scan;
  column: Attribute;
  wrap?: Wrap;
}

export type Wrap = 'lower' | 'upper' | 'text';

/** One mention of a table. A table that a query mentions twice has two. */
export interface Scan {
  relation: Relation;
  /** The names of the columns that the query reads there. */
  columns: Set<string>;
  /** A row can affect the result only if it passes all of these, and all the joins. */
  anchors: Anchor[];
  joins: Join[];
  guards: Guard[];
}

/** Under one branch of an OR, a column has this text, or is NULL. */
export interface Guard {
  column: Attribute;
  text: string | null;
}

/** SQL, cut at each place where one of the columns stands. */
export interface RowExpression {
  parts: string[];
  columns: Attribute[];
  /** Whether it gives each element of an array. */
  givesMany?: boolean;
}

export interface Anchor {
  column: Attribute;
  /** Counted from 0. */
  parameter: number;
  /** For an array, that of its elements. */
  parameterType: string;
  likeness: Likeness;
  /** Whether the parameter is an array, and the column equals one of its elements. */
  element?: true;
  /** What turns the column's value into a parameter that finds it. */
  wrap?: Wrap;
  /** If it is this that equals the parameter, and `column` is only its first. */
  expression?: RowExpression;
}

export interface Join {
  own: ColumnTerm;
  other: ColumnTerm;
  operator: string;
}

export class Scope {
  /** What stands at each index of the range table, from 1. A function or a list of values has no entry. */
  readonly sources = new Map<number, Scan | Scope>();
  /** The numbers of the output columns that have been read. */
  readonly outputsRead = new Set<number>();
  readonly outerJoins = new OuterJoins();

  constructor(
    readonly query: Node,
    readonly outer: Scope | undefined,
    /** The same in every walk of one query. */
    readonly number: number,
  ) {}

  up(levels: number): Scope {
    return levels === 0 ? this : (this.outer?.up(levels - 1) ?? this);
  }

  entry(index: number): Node | undefined {
    return this.query.list('rtable')[index - 1];
  }

  /** The expressions that the columns of a join or of a grouping stand for. */
  aliases(index: number): (Node | undefined)[] | undefined {
    const entry = this.entry(index);
    const kind = entry?.number('rtekind');
    return kind === RTE.JOIN
      ? entry?.list('joinaliasvars')
      : kind === RTE.GROUP
        ? entry?.list('groupexprs')
        : undefined;
  }

  output(number: number): Node | undefined {
    return this.query.nodes('targetList').find((target) => target.number('resno') === number);
  }

  get isSetOperation(): boolean {
    return this.query.has('setOperations');
  }

  /** Whether every step of a set operation compares an output column under one type and collation. */
  combinesAlike(number: number): boolean {
    const steps = [...nodesIn(this.query.node('setOperations'))].filter(
      ({ type }) => type === 'SETOPERATIONSTMT',
    );
    // A list of object ids starts with the letter o.
    const ways = steps.map((step) =>
      ['colTypes', 'colCollations'].map((field) => step.words(field)[number]).join(),
    );
    return new Set(ways).size === 1;
  }

  get isGrouped(): boolean {
    const { query } = this;
    return (
      query.flag('hasAggs') || ['groupClause', 'groupingSets', 'havingQual'].some((field) => query.has(field))
    );
  }

  /** Whether leaving out the rows with some values in an output column leaves the other output rows as they were. */
  canFilterBy(target: Node): boolean {
    const { query } = this;
    if (
      query.flag('hasWindowFuncs') ||
      ['limitCount', 'limitOffset', 'groupingSets'].some((field) => query.has(field))
    )
      return false;
    const isIn = (clause: string) =>
      query.nodes(clause).some((item) => item.number('tleSortGroupRef') === target.number('ressortgroupref'));
    return (
      (!this.isGrouped || isIn('groupClause')) && (!query.flag('hasDistinctOn') || isIn('distinctClause'))
    );
  }
}

/** The indexes of the range table that a part of FROM, or a set operation, is made of. */
export function itemsIn(item: Node | undefined): number[] {
  if (!item) return [];
  if (item.type === 'RANGETBLREF') return [item.number('rtindex')];
  return [...item.nodes('fromlist'), item.node('larg'), item.node('rarg')].flatMap(itemsIn);
}

/** Of those, the ones that no outer join in it fills with NULLs. */
export function solidItemsIn(item: Node | undefined): number[] {
  if (item?.type !== 'JOINEXPR' && item?.type !== 'FROMEXPR') return itemsIn(item);
  const [left, right] = [item.node('larg'), item.node('rarg')];
  const kept = { [JOIN.INNER]: [left, right], [JOIN.LEFT]: [left], [JOIN.RIGHT]: [right] }[
    item.number('jointype')
  ];
  return [...item.nodes('fromlist'), ...(kept ?? [])].flatMap(solidItemsIn);
}
