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
