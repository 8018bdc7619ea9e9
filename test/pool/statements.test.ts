import { expect, test } from 'vitest';
import { leavesSessionAlone, mayBeRead } from '../../adapters/postgres/pool/statements.js';

test.each([`${'-'.repeat(200)}\n`, '/* a */ '.repeat(200), '-- select\r\n', '-- update\n'])(
  'a statement is judged by what follows its comments (%#)',
  (comments) => {
    const judged = (text) => [mayBeRead(comments + text), leavesSessionAlone(comments + text)];
    expect(['select 1', 'update t set a = 1', 'set role app'].map(judged)).toEqual([
      [true, false],
      [false, true],
      [false, false],
    ]);
  },
);

test('a word in a nested comment is no statement', () => {
  expect(leavesSessionAlone('/* /* */ update */ set role app')).toBe(false);
});
