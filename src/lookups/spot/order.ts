// Whether two answers differ only in an order that their query leaves open. That decides only whether a spot check
// raises an alarm; the answer is cleared either way.

/** Tokens, with a list for each pair of parentheses. */
type Group = (string | Group)[];

const TOKEN = /--.*|\/\*[\s\S]*?\*\/|'(?:[^']|'')*'|"[^"]*"|(\$\w*\$)[\s\S]*?\1|\w+|\S/g;
/** Aggregates such as `string_agg` and `json_object_agg`, and `array(select …)`. */
const MAKES_LIST = /^(array|xmlagg|json_(array|object)agg|\w+_agg(_\w+)?)$/i;
/** A number keeps its sign, and an address its parts. */
const PIECE = /[\p{L}\p{N}_.:-]+|./gsu;

export function isReordered(query: string, a: string, b: string): boolean {
  const lists = unorderedLists(parse(query));
  if (lists.length === 0) return false;
  const separators = lists.flatMap(separatorOf);
  const piecesOf = (text: string) =>
    separators
      .reduce((rest, separator) => rest.replaceAll(separator, ' '), text)
      .match(PIECE)
      ?.sort();
  const sorted = (value: unknown): string => {
    if (typeof value === 'string') return JSON.stringify(piecesOf(value) ?? []);
    if (Array.isArray(value)) return `[${value.map(sorted).sort()}]`;
    if (value && typeof value === 'object')
      return `{${Object.entries(value)
        .map(([name, field]) => JSON.stringify(name) + sorted(field))
        .sort()}}`;
    return String(value);
  };
  return sorted(asJson(a)) === sorted(asJson(b));
}

function asJson(text: string): unknown {
  try {
    return /^[[{]/.test(text) ? JSON.parse(text) : text;
  } catch {
    return text;
  }
}

function parse(query: string): Group {
  const top: Group = [];
  const open = [top];
  for (const [token] of query.matchAll(TOKEN)) {
    if (token === ')') open.pop();
    else if (!/^(--|\/\*)/.test(token)) {
      const item = token === '(' ? [] : token;
      open.at(-1)?.push(item);
      if (typeof item !== 'string') open.push(item);
    }
  }
  return top;
}

const isWord = (word: string) => (item: string | Group) =>
  typeof item === 'string' && item.toLowerCase() === word;
const isOrdered = (item: string | Group | undefined) => Array.isArray(item) && item.some(isWord('order'));

/** The arguments of each call that makes a list with no ORDER BY, neither its own nor that of a subquery that feeds it. */
function unorderedLists(group: Group): Group[] {
  return group.flatMap((item, at) => {
    if (typeof item === 'string') return [];
    const [name, rest] = [group[at - 1], group.slice(at)];
    const isList = typeof name === 'string' && MAKES_LIST.test(name);
    const isOpen = isList && !isOrdered(item) && !isOrdered(rest[rest.findIndex(isWord('from')) + 1]);
    return [...(isOpen ? [item] : []), ...unorderedLists(item)];
  });
}

/** As in `string_agg(host, '-')`. */
function separatorOf(args: Group): string[] {
  const last = args.at(-1);
  return (args.at(-2) === ',' && typeof last === 'string' && /^'(.+)'$/s.exec(last)?.slice(1)) || [];
}
