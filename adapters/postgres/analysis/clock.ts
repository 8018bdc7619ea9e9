// Constants that read the clock. PostgreSQL resolves `'today'::date` as it parses, so the tree says only where it stood.
import type { Node } from './node-tree.js';
import type { QueryTree } from './query-tree.js';

/** These read the clock when they are taken as a date or a time, alone or in a range or an array. */
const CLOCK_TEXT = /(^|[\d[({,"'$\0])\s*(now|today|tomorrow|yesterday)\b/i;
const TIME_TYPES = /^pg_catalog\._?(date|time|ts(tz)?(multi)?range)/;
const STRING_LITERAL = /^(?:\w?&?'(?:[^']|'')*'|(\$\w*\$).*?\1)/s;
const LENGTH_BYTES = 4;

export interface ClockSigns {
  /** A date or a time that was written as `now`, or the like. */
  literal: boolean;
  /** Such a word as a constant of another type, which may come to be cast. */
  text: boolean;
  castsToTime: boolean;
  hasTimes: boolean;
}

export const isClockText = (text: string) => CLOCK_TEXT.test(text);

export function clockSigns({ types, source }: QueryTree, nodes: Node[]): ClockSigns {
  const isTime = (type: number) => TIME_TYPES.test(types.get(type) ?? '');
  const bytes = Buffer.from(source);
  // A view's constants have no place in the source, and its dates were fixed when it was made.
  const written = (node: Node) =>
    node.number('location') < 0
      ? ''
      : STRING_LITERAL.exec(bytes.toString('utf8', node.number('location')))?.[0];
  const stored = (node: Node) => Buffer.from(node.datum).toString('latin1', LENGTH_BYTES);
  const constants = nodes.filter(
    (node) => node.type === 'CONST' && (isClockText(written(node) ?? '') || isClockText(stored(node))),
  );
  return {
    literal: constants.some((node) => isTime(node.number('consttype'))),
    text: constants.length > 0,
    castsToTime: nodes.some((node) => node.type === 'COERCEVIAIO' && isTime(node.number('resulttype'))),
    hasTimes: [...types.keys()].some(isTime),
  };
}
