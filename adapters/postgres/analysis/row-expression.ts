// Writes an expression of one row, such as `username || '@' || domain`, back as SQL, for the invalidator to evaluate
// on changed rows. It takes only what gives the same in every session, from the texts that a trigger records.
import { literal } from '../formats/literals.js';
import type { Node } from './node-tree.js';
import { type Attribute, type QueryTree, TYPE_FIELDS } from './query-tree.js';
import type { ColumnTerm, RowExpression } from './scope.js';

const PLAIN = /^pg_catalog\.(_?(text|varchar|int[248]|numeric|uuid)|bool)$/;
const TEXT = /^pg_catalog\.(text|varchar|unknown)$/;
const INTEGER = /^pg_catalog\.int[248]$/;
/** Stable only because they also take types such as dates. */
const FORMATTING = /^pg_catalog\.(concat|concat_ws|format|anytextcat|textanycat)$/;
const DEFAULT_COLLATIONS = [0, 100];

/** A constant's text, if it is a small integer or short ASCII, which read the same in any byte order and encoding. */
export function constantText({ types }: QueryTree, node: Node): string | undefined {
  if (node.type !== 'CONST' || node.flag('constisnull')) return undefined;
  const [type, bytes] = [types.get(node.number('consttype')) ?? '', Buffer.from(node.datum)];
  if (INTEGER.test(type) && bytes.length === 8) {
    const number = bytes.readBigInt64LE();
    return number === BigInt.asIntN(32, number) ? String(number) : undefined;
  }
  // A literal of no type ends in a NUL, and text starts with its length.
  const text = type.endsWith('unknown')
    ? bytes.toString('latin1', 0, bytes.length - 1)
    : bytes.toString('latin1', 4);
  const isWhole =
    type.endsWith('unknown') || (bytes.length >= 4 && bytes.readUInt32LE() === 4 * bytes.length);
  return TEXT.test(type) && isWhole && /^[ -~]{0,200}$/.test(text) ? text : undefined;
}

/** `columnOf` resolves a reference. Undefined if a part is not understood, or the columns are of several tables. */
export function rowExpression(
  tree: QueryTree,
  root: Node,
  columnOf: (reference: Node) => ColumnTerm | undefined,
): (RowExpression & { first: ColumnTerm; type: string }) | undefined {
  const terms: ColumnTerm[] = [];
  const typeOf = (node: Node) =>
    tree.types.get(Math.max(...TYPE_FIELDS.map((field) => node.number(field)))) ?? '';

  /** With a NUL for each of `terms` in turn. */
  function write(node: Node | undefined): string | undefined {
    if (!node) return undefined;
    const type = typeOf(node);
    const constant = constantText(tree, node);
    if (constant !== undefined) return `${literal(constant)}::${type.replace('unknown', 'text')}`;
    if (!PLAIN.test(type) || !DEFAULT_COLLATIONS.includes(node.number('inputcollid'))) return undefined;
    if (node.type === 'VAR') {
      const term = columnOf(node);
      return term && !term.wrap && !term.column.collation && terms.push(term) ? '\0' : undefined;
    }
    const parts = (node.has('args') ? node.nodes('args') : [node.node('arg')]).map(write);
    if (parts.includes(undefined)) return undefined;
    if (node.type === 'RELABELTYPE' || node.type === 'COERCEVIAIO') return `(${parts})::${type}`;
    if (node.type.startsWith('COALESCE')) return `coalesce(${parts})`;
    const routine = tree.routines.get(node.number('funcid') || node.number('opfuncid'));
    const isCall = (node.type === 'FUNCEXPR' && !node.flag('funcvariadic')) || node.type === 'OPEXPR';
    return isCall &&
      routine?.builtIn &&
      (routine.immutable || FORMATTING.test(routine.name)) &&
      !node.flag('funcretset')
      ? `${routine.name}(${parts})`
      : undefined;
  }

  const sql = write(root);
  const [first] = terms;
  if (!sql || !first || terms.some(({ scan }) => scan !== first.scan)) return undefined;
  const columns: Attribute[] = terms.map(({ column }) => column);
  return { first, type: typeOf(root), columns, parts: sql.split('\0') };
}
