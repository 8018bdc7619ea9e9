// As much of Kamailio's preprocessor as decides what a modparam line says.
import { existsSync } from 'node:fs';
import { basename, dirname, resolve } from 'node:path';
import type { Place } from '../../../common/config-error.js';
import type { Environment } from './source.js';
import { Includes, type Line, refuse } from './source.js';

export interface Token {
  text: string;
  isString: boolean;
  place: Place;
  /** Set if it depends on a condition that we cannot evaluate. */
  uncertain: boolean;
}

/** A block comment, a directive, a line comment, a string, a word, a line's end, or any other character. */
const LEXEME =
  /\/\*[\s\S]*?(?:\*\/|(?![\s\S]))|^[ \t]*[#!]![a-z_]+\b(?:\\\n|.)*|(?:#|\/\/).*|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\w+|\n|\S/gim;
/** Kamailio defines these by its version and its system. */
const BUILT_IN = /^(KAMAILIO_\d|OS_NAME$)/;
const MAX_TOKENS = 2_000_000;

/** The script's tokens, with comments and inactive branches dropped, and includes and defines put in. */
export function preprocess(file: string, env: Environment): Token[] {
  const tokens: Token[] = [];
  const defines = new Map<string, string>();
  const substitutions: [from: string, to: string][] = [];
  /** The names that were defined, or may have been, under a condition that we cannot evaluate. */
  const doubtful = new Set<string>();
  const branches: (boolean | 'unknown')[] = [];
  const includes = new Includes();

  function substitute(text: string): { text: string; uncertain: boolean } {
    const result = { text, uncertain: false };
    for (const [from, to] of substitutions) {
      result.uncertain ||= doubtful.has(from) && result.text.includes(from);
      result.text = result.text.replaceAll(from, () => to).slice(0, 65_536);
    }
    return result;
  }

  function emit(lexeme: string, place: Place, inDoubt: boolean, depth = 0): void {
    if (depth > 16 || tokens.length > MAX_TOKENS)
      refuse(place, undefined, 'a #!define refers to itself, or grows without end');
    const defined = defines.get(lexeme);
    if (defined !== undefined) {
      for (const part of lexemes(defined)) emit(part, place, inDoubt || doubtful.has(lexeme), depth + 1);
    } else if (/^["']./.test(lexeme)) {
      const { text, uncertain } = substitute(lexeme.slice(1, -1));
      emitString({ text, isString: true, place, uncertain: uncertain || inDoubt });
    } else tokens.push({ text: lexeme, isString: false, place, uncertain: inDoubt });
  }

  function emitString(token: Token): void {
    const previous = tokens.at(-1);
    const keyword = previous?.isString === false ? previous.text.toLowerCase() : '';
    if (keyword === 'loadmodule') define(`MOD_${basename(token.text, '.so')}`, '');
    if (/^(include|import)_file$/.test(keyword)) include(tokens.pop()?.text ?? '', token.text, token.place);
    // As in C, strings side by side are one.
    else if (previous?.isString)
      Object.assign(previous, {
        text: previous.text + token.text,
        uncertain: previous.uncertain || token.uncertain,
      });
    else tokens.push(token);
  }

  function define(id: string, value: string): void {
    defines.set(id, value);
    if (branches.includes('unknown')) doubtful.add(id);
  }

  function include(keyword: string, target: string, place: Place): void {
    const path = resolve(dirname(place.file ?? file), target);
    if (/^include/i.test(keyword) || existsSync(path)) includes.read(path, place, readLines);
  }

  function directive(name: string, rest: string, place: Place): void {
    const [, id = '', value = ''] = /^(\w*)\s*(.*)$/s.exec(rest) ?? [];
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
      define(id, value);
    else if (/^(try)?defenvs?$/.test(name)) {
      const found = env[value.replace(/^=\s*/, '').trim() || id];
      if (found !== undefined) define(id, name.endsWith('s') ? `"${found}"` : found);
    } else if (/^subst(defs?)?$/.test(name)) {
      const expression = substitute(/^["'](.*)["']/.exec(rest)?.[1] ?? '');
      const [, from, to = ''] = expression.text.split(expression.text[0] ?? '/');
      if (!from) return;
      substitutions.push([from, to]);
      if (expression.uncertain || branches.includes('unknown')) doubtful.add(from);
      if (name !== 'subst') define(from, name.endsWith('s') ? `"${to}"` : to);
    } else if (/^(include|import)_file$/.test(name))
      include(name, lexemes(rest)[0]?.slice(1, -1) ?? '', place);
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
      else if (isCode(lexeme) && !branches.includes(false)) emit(lexeme, place, branches.includes('unknown'));
    }
  }

  includes.read(file, undefined, readLines);
  if (branches.length > 0) refuse({ file }, undefined, 'an #!ifdef has no #!endif');
  return tokens;
}

const isCode = (lexeme: string) => !/^(#|\/\/|\/\*|\n)/.test(lexeme);
const lexemes = (text: string) => (text.match(LEXEME) ?? []).filter(isCode);
