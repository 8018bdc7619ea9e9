/** `did:{did}` as the text around its placeholders and their names. There is one more literal than names. */
export interface KeyTemplate {
  literals: string[];
  names: string[];
}

/** `{{` and `}}` stand for braces. Throws an Error that says what is wrong. */
export function parseKeyTemplate(text: string): KeyTemplate {
  if (text === '') throw new Error('a key cannot be empty');
  if (text.includes('\0')) throw new Error('a key cannot hold a NUL character');
  const literals: string[] = [];
  const names: string[] = [];
  let literal = '';
  for (const [token, name] of text.matchAll(/\{\{|\}\}|\{([^{}]+)\}|[^{}]+|[{}]/g)) {
    if (name !== undefined) {
      literals.push(literal);
      names.push(name);
      literal = '';
    } else if (token === '{' || token === '}') {
      throw new Error(`unmatched "${token}"; write a column as {name}, and a brace as ${token}${token}`);
    } else {
      literal += token === '{{' || token === '}}' ? token[0] : token;
    }
  }
  return { literals: [...literals, literal], names };
}

/** Like parseKeyTemplate, for a template that keys are matched against. */
export function parseKeyPattern(text: string): KeyTemplate {
  const template = parseKeyTemplate(text);
  if (template.literals.slice(1, -1).includes('')) {
    throw new Error('two placeholders need some text between them, or a key could not be split');
  }
  return template;
}

/** The text of each placeholder, or undefined if the key does not fit. Each takes as little as it can. */
export function matchKey({ literals }: KeyTemplate, key: string): string[] | undefined {
  const prefix = literals[0] ?? '';
  if (!key.startsWith(prefix)) return undefined;
  if (literals.length === 1) return key === prefix ? [] : undefined;
  const suffix = literals[literals.length - 1] ?? '';
  if (key.length < prefix.length + suffix.length || !key.endsWith(suffix)) return undefined;
  let left = key.slice(prefix.length, key.length - suffix.length);
  const values: string[] = [];
  for (let next = 1; next < literals.length - 1; next++) {
    const separator = literals[next] ?? '';
    const at = left.indexOf(separator);
    if (at < 0) return undefined;
    values.push(left.slice(0, at));
    left = left.slice(at + separator.length);
  }
  values.push(left);
  return values;
}

export function fillKey({ literals }: KeyTemplate, values: string[]): string {
  let key = '';
  for (let at = 0; at < literals.length; at++) key += literals[at] + (values[at] ?? '');
  return key;
}

interface Branch {
  /** The places in the list of the patterns whose first literal ends here. */
  patterns: number[];
  next: Map<number, Branch>;
}

/** Finds the first pattern that a key fits, in a time that does not grow with their number. */
export class PatternList {
  readonly #root: Branch = { patterns: [], next: new Map() };

  constructor(readonly patterns: readonly KeyTemplate[]) {
    for (const [index, { literals }] of patterns.entries()) {
      const [start = ''] = literals;
      let branch = this.#root;
      for (let at = 0; at < start.length; at++) {
        const next = branch.next.get(start.charCodeAt(at)) ?? { patterns: [], next: new Map() };
        branch.next.set(start.charCodeAt(at), next);
        branch = next;
      }
      branch.patterns.push(index);
    }
  }

  /** Its place in the list, and the text of each placeholder. */
  match(key: string): { index: number; values: string[] } | undefined {
    let first: { index: number; values: string[] } | undefined;
    for (
      let branch: Branch | undefined = this.#root, at = 0;
      branch;
      branch = branch.next.get(key.charCodeAt(at++))
    ) {
      for (const index of branch.patterns) {
        if (first && index > first.index) break;
        const values = matchKey(this.patterns[index] as KeyTemplate, key);
        if (values) first = { index, values };
      }
    }
    return first;
  }
}
