import { expect, test } from 'vitest';
import { Node, parseNodeTree } from '../../adapters/postgres/analysis/node-tree.js';
import { seeded } from '../rig/random.js';

function randomTree(random, depth = 0) {
  const kind = random.below(depth > 3 ? 2 : 4);
  if (kind === 0) return null;
  if (kind === 1) return `w${random.text([' ', '(', ')', '{', '}', '\\', ':', 'é', 'a'], 5)}`;
  const children = random.times(random.below(4), () => randomTree(random, depth + 1));
  return kind === 2
    ? children
    : new Node('NODE', new Map(children.map((child, at) => [`field${at}`, child])));
}

function print(tree) {
  if (tree instanceof Node)
    return `{${[tree.type, ...[...tree.fields].map(([name, value]) => `:${name} ${print(value)}`)].join(' ')}}`;
  return Array.isArray(tree)
    ? `(${tree.map(print).join(' ')})`
    : (tree?.replace(/[ (){}\\]/g, '\\$&') ?? '<>');
}

test('a tree reads back wherever its lines are broken, and no part of one passes for a whole', () => {
  for (let seed = 0; seed < 300; seed++) {
    const random = seeded(seed);
    const tree = [randomTree(random)];
    const text = print(tree).replace(/ /g, () => random.pick([' ', '\n']));
    expect(parseNodeTree(text), `seed ${seed}`).toEqual(tree);
    for (let end = 0; end < text.length; end++)
      expect(() => parseNodeTree(text.slice(0, end))).toThrow('cannot read');
  }
});

test('the bytes of a constant, and a name that looks like a field', () => {
  expect(parseNodeTree('{CONST :constvalue 5 [ 20 0 ] :resname :odd :last true}')).toEqual({
    type: 'CONST',
    fields: new Map([
      ['constvalue', '5'],
      ['resname', ':odd'],
      ['last', 'true'],
    ]),
    datum: [20, 0],
  });
});
