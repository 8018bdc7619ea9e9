// modparam's first argument: a POSIX extended regular expression for a whole module name, in any letter case.
// RegExp has another syntax, and backtracks. This works out once, for each part of the pattern, which stretches of the
// name it matches, so the time grows only with the pattern's length.

export const MAX_LENGTH = 4096;
const MAX_DEPTH = 32;

/** For each position in the name, a bit for each position at which a match that starts there can end. */
type Spans = number[];

export const PART = /\[\^?\]?(?:\[:\w+:\]|[^\]])*\]|\{\d*,?\d*\}|\\.|./gs;
const REPEATS: Record<string, string> = { '*': '{0,}', '+': '{1,}', '?': '{0,1}' };
const LETTER_CLASSES = ['alpha', 'alnum', 'lower', 'upper', 'graph', 'print'];

const either = (a: Spans, b: Spans) => a.map((ends, at) => ends | (b[at] ?? 0));
const join = (a: Spans, b: Spans) =>
  a.map((ends) => b.reduce((all, next, at) => ((ends >> at) & 1 ? all | next : all), 0));

/** `name` is up to 30 lower-case letters. Throws the reason if the pattern cannot be read. */
export function matchesModule(pattern: string, name: string): boolean {
  if (/^[\w|]*$/.test(pattern)) return pattern.toLowerCase().split('|').includes(name);
  if (pattern.length > MAX_LENGTH) throw new Error(`it is longer than ${MAX_LENGTH} characters`);
  const parts = `^(${pattern})$`.match(PART) ?? [];
  const positions = Array.from({ length: name.length + 1 }, (_, at) => at);
  const anchor = (holds: (at: number) => boolean) => positions.map((at) => (holds(at) ? 1 << at : 0));
  const letter = (fits: (letter: string) => boolean) =>
    positions.map((at) => (at < name.length && fits(name.charAt(at)) ? 2 << at : 0));
  const empty = anchor(() => true);
  let next = 0;

  function alternatives(depth: number): Spans {
    if (depth > MAX_DEPTH + 1) throw new Error(`its groups are nested more than ${MAX_DEPTH} deep`);
    let [earlier, branch] = [anchor(() => false), empty];
    for (let part = parts[next++]; part !== undefined; part = parts[next++]) {
      if (part === ')' && depth > 0) return either(earlier, branch);
      if (part === '|') [earlier, branch] = [either(earlier, branch), empty];
      else branch = join(branch, repeated(part === '(' ? alternatives(depth + 1) : atom(part)));
    }
    if (depth > 0) throw new Error('a "(" is never closed');
    return either(earlier, branch);
  }

  function atom(part: string): Spans {
    if (/^[*+?{]/.test(part)) throw new Error(`"${part[0]}" has nothing to repeat`);
    if (part === '[') throw new Error('a "[" is never closed');
    if (/^\\[1-9]|^\[.*\[[.=]/s.test(part))
      throw new Error('back references and collating elements are not evaluated here');
    if (['^', '\\<', '\\`'].includes(part)) return anchor((at) => at === 0);
    if (['$', '\\>', "\\'"].includes(part)) return anchor((at) => at === name.length);
    if (/^\\b$/i.test(part)) return anchor((at) => (at % name.length === 0) === (part === '\\b'));
    if (['.', '\\w', '\\S'].includes(part)) return letter(() => true);
    if (['\\W', '\\s'].includes(part)) return letter(() => false);
    if (part.startsWith('[')) return letter((each) => isInBrackets(each, part));
    return letter((each) => each === part.slice(-1).toLowerCase());
  }

  function repeated(once: Spans): Spans {
    let spans = once;
    for (; ; next++) {
      const part = parts[next] ?? '';
      const [isRepeat, least, comma, most] = /^\{(\d*)(,?)(\d*)\}$/.exec(REPEATS[part] ?? part) ?? [];
      if (!isRepeat) return spans;
      // Beyond one for each position, more repeats can only match nothing.
      const [min, max] = [Number(least), comma ? Number(most || Number.POSITIVE_INFINITY) : Number(least)];
      let all = empty;
      for (let count = 0; count < Math.min(max, positions.length); count++)
        all = join(all, count < min ? spans : either(spans, empty));
      spans = all;
    }
  }

  return alternatives(0).some(Boolean);
}

function isInBrackets(letter: string, brackets: string): boolean {
  const isNegated = brackets[1] === '^';
  const members = brackets.slice(isNegated ? 2 : 1, -1).matchAll(/\[:(\w+):\]|(.)(?:-(.))?/gs);
  const isMember = [...members].some(([, named, from = '', to = from]) =>
    named
      ? LETTER_CLASSES.includes(named) || (named === 'xdigit' && letter <= 'f')
      : [letter, letter.toUpperCase()].some((each) => from <= each && each <= to),
  );
  return isMember !== isNegated;
}
