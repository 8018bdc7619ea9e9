// The argument of #!subst: "/regular expression/replacement/flags", with any delimiter.
import { MAX_LENGTH, PART } from './kamailio-pattern.js';

export interface Substitution {
  /** The pattern as it is written. */
  from: string;
  to: string;
  everywhere: boolean;
  /** What to replace. A pattern that could backtrack has none, and is never run. */
  search: string | RegExp | undefined;
  /** Set if a string that it may match is one that we cannot work out. */
  unevaluated: string | undefined;
  mayMatch(text: string): boolean;
}

const isLiteral = (part: string) => /^(\\[^\w<>`']|[^\\.^$*+?{[()|])$/.test(part);

export function parseSubstitution(expression: string): Substitution | undefined {
  const fields = [''];
  for (const [part] of expression.slice(1).matchAll(/\\.|./gs)) {
    if (part === expression[0]) fields.push('');
    else fields[fields.length - 1] += part;
  }
  const [from, written = '', flags = ''] = fields;
  if (!from) return undefined;
  const to = written.replace(/\\(.)/gs, (_, escaped) => (escaped === '$' ? '$$' : escaped));
  const hasReference = /\\\d/.test(written.replaceAll('\\\\', ''));
  const { search, mayMatch } = compile(from, flags);
  const unevaluated = search ? (hasReference ? 'back reference' : undefined) : 'regular expression';
  return { from, to, everywhere: flags.includes('g'), search, unevaluated, mayMatch };
}

function compile(from: string, flags: string): Pick<Substitution, 'search' | 'mayMatch'> {
  if (/^[\w-]+$/.test(from) && !flags.includes('i'))
    return { search: from, mayMatch: (text) => text.includes(from) };
  if (from.length > MAX_LENGTH) return { search: undefined, mayMatch: () => true };
  const parts = from.match(PART) ?? [];
  if (parts.every((part) => isLiteral(part) || '.^$'.includes(part))) {
    const search = new RegExp(from, [...'gi'].filter((flag) => flags.includes(flag)).join(''));
    return { search, mayMatch: (text) => text.search(search) >= 0 };
  }
  const branches = requiredTexts(parts);
  const mayMatch = (text: string) => {
    const lower = text.toLowerCase();
    return branches.some((texts) => texts.every((each) => lower.includes(each)));
  };
  return { search: undefined, mayMatch };
}

/** For each of a pattern's alternatives, the stretches of text that every match of it has, in lower case. */
function requiredTexts(parts: string[]): string[][] {
  let texts = [''];
  const branches = [texts];
  let depth = 0;
  for (const [at, part] of parts.entries()) {
    if (part === '(') depth++;
    else if (part === ')') depth--;
    if (depth <= 0 && part === '|') {
      texts = [''];
      branches.push(texts);
    } else if (depth <= 0 && isLiteral(part) && !/^[*+?{]/.test(parts[at + 1] ?? ''))
      texts[texts.length - 1] += part.slice(-1).toLowerCase();
    else texts.push('');
  }
  return branches;
}
