// As much of Kamailio's preprocessor as decides what a modparam line says.
import { existsSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import type { Place, Problem } from '../../common/config-error.js';
import { parseSubstitution, type Substitution } from './kamailio-substitution.js';
import { derived, MAX_VALUE_LENGTH, type Value, Variables } from './kamailio-variables.js';
import type { Environment } from './source.js';
import { Includes, type Line, refuse } from './source.js';

export interface Token extends Value {
  isString: boolean;
  place: Place;
}

export interface Script {
  tokens: Token[];
  /** The includes whose names we could not work out. */
  skipped: Problem[];
  /** The environment variables that it reads, and that are not set. */
  unset: string[];
}

/** A block comment, a directive, a line comment, a string, a variable, a word, a line's end, or any other character. */
const LEXEME =
  /\/\*[\s\S]*?(?:\*\/|(?![\s\S]))|^[ \t]*[#!]![a-z_]+\b(?:\\\n|.)*|(?:#|\/\/).*|"(?:[^"\\\n]|\\.)*"?|'[^'\n]*'|\$\w+\(\w+\)|\$\(\w+\(\w+\)\)|\w+|\n|\S/gim;
/** Kamailio defines these by its version and its system. */
const BUILT_IN = /^(KAMAILIO_\d|OS_NAME$)/;
const MAX_TOKENS = 2_000_000;
const MAX_BRANCH_DEPTH = 256;
/** Every #!subst is tried on every string after it. */
const MAX_SEARCHED_CHARACTERS = 500_000_000;

/** The script's tokens, with comments and inactive branches dropped, and includes and defines put in. */
export function preprocess(file: string, env: Environment): Script {
  const tokens: Token[] = [];
  const skipped: Problem[] = [];
  const variables = new Variables(env);
  const { defines } = variables;
  const substitutions: [Substitution, to: Value][] = [];
  /** The names that were defined, or may have been, under a condition that we cannot evaluate. */
  const doubtful = new Set<string>();
  const branches: (boolean | 'unknown')[] = [];
  const includes = new Includes();
  let [emitted, searched] = [0, 0];

  /** A quoted string's value. The variables in a replacement are read each time that it is used. */
  function stringOf(quoted: string, place: Place): Value {
    const text = quoted.slice(1, -1);
    let value: Value = { text: quoted[0] === '"' ? text.replace(/\\(["\\])/g, '$1') : text };
    for (const [{ from, search, everywhere, unevaluated, mayMatch }, to] of substitutions) {
      searched += value.text.length * (typeof search === 'string' ? 1 : from.length) + 32;
      if (searched > MAX_SEARCHED_CHARACTERS)
        refuse(place, '#!subst', 'there are too many for a script this long');
      if (!mayMatch(value.text)) continue;
      if (unevaluated || !search) {
        value.caveat ??= `it is taken as written, but a #!subst whose ${unevaluated} is not evaluated here may change it`;
        continue;
      }
      const replacement = variables.expand(to);
      let length = value.text.length;
      const replaced = value.text[everywhere ? 'replaceAll' : 'replace'](search, () => {
        length += replacement.text.length;
        return length > MAX_VALUE_LENGTH ? '' : replacement.text;
      });
      value = derived(replaced, value, replacement);
      if (length > MAX_VALUE_LENGTH)
        value.missing = {
          why: `#!subst makes it longer than ${MAX_VALUE_LENGTH} characters`,
          isUnset: false,
        };
    }
    return value;
  }

  function emit(lexeme: Value, place: Place, depth = 0): void {
    if (depth > 16 || ++emitted > MAX_TOKENS)
      refuse(place, undefined, 'a #!define refers to itself, or grows without end');
    const defined = defines.get(lexeme.text);
    if (defined?.missing && !defined.text.startsWith('"'))
      tokens.push({ ...derived(lexeme.text, lexeme, defined), isString: false, place });
    else if (defined) {
      for (const part of lexemes(defined.text)) emit(derived(part, lexeme, defined), place, depth + 1);
    } else if (/^["']./.test(lexeme.text)) {
      const value = stringOf(lexeme.text, place);
      emitString({ ...derived(value.text, value, lexeme), isString: true, place });
    } else {
      if (lexeme.text === ')' && keywordAt(-7) === 'modparamx') for (const at of [-5, -3, -1]) expandAt(at);
      tokens.push({ ...lexeme, isString: false, place });
    }
  }

  function keywordAt(at: number): string {
    const token = tokens.at(at);
    return token?.isString === false ? token.text.toLowerCase() : '';
  }

  function expandAt(at: number): void {
    const token = tokens.at(at);
    if (token?.text.includes('$')) Object.assign(token, variables.expand(token), { isString: true });
  }

  function emitString(token: Token): void {
    const previous = tokens.at(-1);
    const keyword = keywordAt(-1) === '(' ? keywordAt(-2) : keywordAt(-1);
    if (/^(include|import)_file$/.test(keywordAt(-1))) include(tokens.pop()?.text ?? '', token, token.place);
    // As in C, strings side by side are one.
    else if (previous?.isString)
      Object.assign(previous, derived(previous.text + token.text, previous, token));
    else tokens.push(token);
    if (keyword === 'loadmodulex') expandAt(-1);
    if (/^loadmodulex?$/.test(keyword)) define(`MOD_${basename(token.text, '.so')}`, { text: '' });
  }

  function define(id: string, value: Value, inQuotes = false): void {
    if (branches.includes('unknown')) doubtful.add(id);
    const text = inQuotes ? `"${value.text}"` : value.text;
    defines.set(id, derived(text, value, { text, uncertain: doubtful.has(id) }));
  }

  function include(keyword: string, { text, missing }: Value, place: Place): void {
    const path = resolve(dirname(place.file ?? file), text);
    const isRequired = /^include/i.test(keyword);
    if (missing?.isUnset && isRequired) refuse(place, keyword, missing.why);
    if (missing) skipped.push({ ...place, key: keyword, message: `not read: ${missing.why}` });
    else if (isRequired || existsSync(path)) includes.read(path, place, readLines);
  }

  function addSubstitution(name: string, expression: Value): void {
    const substitution = parseSubstitution(expression.text);
    if (!substitution) return;
    const { from, to } = substitution;
    const replacement = derived(to, expression, { text: '', uncertain: branches.includes('unknown') });
    substitutions.push([substitution, replacement]);
    if (name !== 'subst') define(from, variables.expand(replacement), name.endsWith('s'));
  }

  function directive(name: string, rest: string, place: Place): void {
    // With anything after it, even a comment, Kamailio takes the whole line for a comment.
    if (name === 'else' && rest) return;
    const [, id = '', value = ''] = /^(\w*)\s*(.*)$/s.exec(rest) ?? [];
    if (name.startsWith('if') && branches.length >= MAX_BRANCH_DEPTH)
      refuse(place, `#!${name}`, `conditions are nested more than ${MAX_BRANCH_DEPTH} deep`);
    if (name === 'ifdef' || name === 'ifndef')
      branches.push(
        doubtful.has(id) || BUILT_IN.test(id) ? 'unknown' : defines.has(id) === (name === 'ifdef'),
      );
    else if (name === 'ifexp') branches.push('unknown');
    else if (name === 'else' || name === 'endif') {
      const branch = branches.pop() ?? refuse(place, `#!${name}`, 'there is no #!ifdef before it');
      if (name === 'else') branches.push(branch === 'unknown' ? branch : !branch);
    } else if (branches.includes(false)) return;
    else if (/^(re)?def(ine)?$/.test(name) || (/^trydef(ine)?$/.test(name) && !defines.has(id)))
      define(id, { text: value.trimEnd() });
    else if (/^defexps?$/.test(name))
      define(id, {
        text: id,
        missing: { why: `it depends on #!${name}, which is not evaluated here`, isUnset: false },
      });
    else if (/^(try)?defenvs?$/.test(name)) {
      const found = variables.fromEnvironment(/^=\s*(\S+)/.exec(value)?.[1] ?? id);
      // Kamailio does not start without the variable of a #!defenv, so wherever it runs the name is defined.
      if (!found.missing || !name.startsWith('try')) define(id, found, name.endsWith('s'));
    } else if (/^subst(defs?)?$/.test(name)) addSubstitution(name, stringOf(lexemes(rest)[0] ?? '', place));
    else if (/^(include|import)_file$/.test(name))
      include(name, stringOf(lexemes(rest)[0] ?? '', place), place);
  }

  function readLines(lines: Line[]): void {
    let at = 0;
    for (const [lexeme] of lines
      .map(({ text }) => text)
      .join('\n')
      .matchAll(LEXEME)) {
      const place = lines[at]?.place ?? { file };
      at += lexeme.split('\n').length - 1;
      const [, name, rest = ''] = /^\s*[#!]!(\w+)\s*(.*)$/s.exec(lexeme) ?? [];
      if (name) directive(name.toLowerCase(), rest.replaceAll('\\\n', ' '), place);
      else if (isCode(lexeme) && !branches.includes(false))
        emit({ text: lexeme, uncertain: branches.includes('unknown') }, place);
    }
  }

  includes.read(file, undefined, readLines);
  if (branches.length > 0) refuse({ file }, undefined, 'an #!ifdef has no #!endif');
  return { tokens, skipped, unset: [...variables.unset] };
}

const isCode = (lexeme: string) => !/^(#|\/\/|\/\*|\n)/.test(lexeme);
const lexemes = (text: string) => (text.match(LEXEME) ?? []).filter(isCode);
