// Reads the text in which PostgreSQL prints a parse tree: `{OPEXPR :opno 98 :args ({VAR :varno 1} <>)}`.
import { SetupError } from '../../../src/common/errors.js';

export type Tree = Node | Tree[] | string | null;

export class Node {
  /** The bytes of a constant. */
  readonly datum: number[] = [];

  constructor(
    readonly type: string,
    readonly fields: Map<string, Tree>,
  ) {}

  text(name: string): string | undefined {
    const value = this.fields.get(name);
    return typeof value === 'string' ? value : undefined;
  }

  /** 0 for a field that is not there. */
  number(name: string): number {
    return Number(this.text(name) ?? 0);
  }

  flag(name: string): boolean {
    return this.text(name) === 'true';
  }

  /** Whether the field holds a node or a list that is not empty. */
  has(name: string): boolean {
    return (this.fields.get(name) ?? null) !== null;
  }

  node(name: string): Node | undefined {
    return asNode(this.fields.get(name));
  }

  list(name: string): (Node | undefined)[] {
    const value = this.fields.get(name);
    return Array.isArray(value) ? value.map(asNode) : [];
  }

  words(name: string): string[] {
    const value = this.fields.get(name);
    return Array.isArray(value) ? value.filter((item) => typeof item === 'string') : [];
  }

  nodes(name: string): Node[] {
    return this.list(name).filter((node) => node !== undefined);
  }
}

const asNode = (tree: Tree | undefined) => (tree instanceof Node ? tree : undefined);

const TOKEN = /[(){}]|(?:\\.|[^ \n\t(){}\\])+/gs;

/** Throws if the text is no tree. */
export function parseNodeTree(text: string): Tree {
  const tokens = text.match(TOKEN) ?? [];
  let at = 0;
  const peek = () => tokens[at] ?? fail();
  const take = () => tokens[at++] ?? fail();
  function fail(): never {
    throw new SetupError('cannot read the parse tree that PostgreSQL gave; upgrade mcdbridge');
  }

  function value(): Tree {
    const token = take();
    if (token === '{') return node();
    if (token === '(') return list();
    if (token === ')' || token === '}') fail();
    // Long lines are broken at a space, even an escaped one.
    return token === '<>'
      ? null
      : token.replace(/\\(.)/gs, (_, escaped) => (escaped === '\n' ? ' ' : escaped));
  }

  function list(): Tree[] {
    const items: Tree[] = [];
    while (peek() !== ')') items.push(value());
    take();
    return items;
  }

  function node(): Node {
    const result = new Node(take(), new Map());
    while (peek() !== '}') {
      // A constant's length is followed by its bytes, in brackets.
      if (peek().startsWith(':')) result.fields.set(take().slice(1), value());
      else result.datum.push(...[Number(value())].filter(Number.isInteger));
    }
    take();
    return result;
  }

  const tree = value();
  return at === tokens.length ? tree : fail();
}

/** Every node of a tree, parents first. */
export function* nodesIn(tree: Tree | undefined): Generator<Node> {
  if (tree instanceof Node) yield tree;
  const children = tree instanceof Node ? tree.fields.values() : Array.isArray(tree) ? tree : [];
  for (const child of children) if (typeof child === 'object') yield* nodesIn(child);
}
