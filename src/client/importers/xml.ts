// As much of XML as FreeSWITCH's settings need: elements and their attributes. Text is passed over.
import { refuse } from './source.js';

const MAX_DEPTH = 100;
/** Entities that refer to each other grow exponentially. */
const MAX_EXPANDED_CHARACTERS = 1024 * 1024;

const NAME = String.raw`[^\s<>/="'!?]+`;
const QUOTED = `"[^"]*"|'[^']*'`;
const TOKEN = new RegExp(
  [
    String.raw`[^<]+|<!\[CDATA\[[^]*?\]\]>|<\?[^]*?\?>`,
    String.raw`<!ENTITY\s+(?<entity>${NAME})\s+(?<meaning>${QUOTED})\s*>|<![A-Z][^<>[]*[>[]`,
    String.raw`</(?<closed>${NAME})\s*>|<(?<opened>${NAME})`,
  ].join('|'),
  'iy',
);
const ATTRIBUTE_OR_END = new RegExp(
  String.raw`\s*(?:(?<name>${NAME})\s*=\s*(?<value>${QUOTED})|(?<end>/?>))`,
  'y',
);

/** Names are in lower case, as FreeSWITCH ignores their case. */
export interface Element {
  name: string;
  attributes: Map<string, string>;
  children: Element[];
  line: number;
  /** Of its closing tag. */
  lastLine: number;
}

/** The outermost elements of that name, at any depth. */
export function elements(among: Element[], name: string): Element[] {
  return among.flatMap((element) => (element.name === name ? [element] : elements(element.children, name)));
}

/** The elements at the top of a text that has no comments. Refuses one whose tags are malformed or do not match. */
export function parseXml(xml: string, file: string): Element[] {
  const top: Element[] = [];
  const open: Element[] = [];
  const entities = new Map(Object.entries({ amp: '&', lt: '<', gt: '>', quot: '"', apos: "'" }));
  let [at, line, expanded] = [0, 1, 0];
  const fail = (why: string, where = line) =>
    refuse({ file, line: where }, undefined, `not valid XML: ${why}`);

  function take(pattern: RegExp, expected: string): Record<string, string | undefined> {
    pattern.lastIndex = at;
    const match = pattern.exec(xml) ?? fail(`expected ${expected}`);
    at = pattern.lastIndex;
    line += match[0].split('\n').length - 1;
    return match.groups ?? {};
  }

  function unquote(quoted: string): string {
    return quoted.slice(1, -1).replace(/&(#?)(\w+);/g, (written, isNumber: string, name: string) => {
      const code = isNumber ? Number(`0${name}`) : Number.NaN;
      const meaning = code <= 0x10ffff ? String.fromCodePoint(code) : (entities.get(name) ?? written);
      expanded += meaning.length;
      return expanded > MAX_EXPANDED_CHARACTERS ? fail('its entities come to too much') : meaning;
    });
  }

  function openElement(name: string): void {
    const element: Element = { name, attributes: new Map(), children: [], line, lastLine: line };
    (open.at(-1)?.children ?? top).push(element);
    for (;;) {
      const {
        name: key = '',
        value = '',
        end,
      } = take(ATTRIBUTE_OR_END, `name="value" or the end of <${name}>`);
      if (end === '>' && open.push(element) > MAX_DEPTH) fail(`tags are nested more than ${MAX_DEPTH} deep`);
      if (end) return;
      if (element.attributes.has(key.toLowerCase())) fail(`<${name}> has ${key} twice`);
      element.attributes.set(key.toLowerCase(), unquote(value).trim());
    }
  }

  function closeElement(name: string): void {
    const last = open.pop() ?? fail(`</${name}> closes nothing`);
    if (last.name !== name) fail(`expected </${last.name}> for line ${last.line}, not </${name}>`);
    last.lastLine = line;
  }

  while (at < xml.length) {
    const { opened, closed, entity, meaning = '' } = take(TOKEN, 'a tag after "<"');
    if (opened) openElement(opened.toLowerCase());
    else if (closed) closeElement(closed.toLowerCase());
    else if (entity) entities.set(entity, unquote(meaning));
  }
  const unclosed = open.at(-1);
  return unclosed ? fail(`<${unclosed.name}> is never closed`, unclosed.line) : top;
}
