// As much of Kamailio's preprocessor as decides what a modparam line says.
import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { Place } from '../config-error.js';
import type { Environment } from '../yaml.js';
import { Includes, type Line, refuse } from './source.js';

export interface Token {
  text: string;
  isString: boolean;
  place: Place;
  /** Set inside an `#!ifexp`, which we cannot evaluate. */
  uncertain: boolean;
}

/** A block comment, a directive, a line comment, a string, a word, a line's end, or any other character. */
const LEXEME =
  /\/\*[\s\S]*?(?:\*\/|(?![\s\S]))|^[ \t]*[#!]![a-z_]+\b(?:\\\n|.)*|(?:#|\/\/).*|"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|\w+|\n|\S/gim;
const MAX_TOKENS = 2_000_000;

/** The script's tokens, with comments and inactive branches dropped, and includes and defines put in. */
export function preprocess(file: string, env: Environment): Token[] {
  const tokens: Token[] = [];
  const defines = new Map<string, string>();
  const substitutions: [from: string, to: string][] = [];
  const branches: (boolean | 'unknown')[] = [];
  const includes = new Includes();

  function emit(lexeme: string, place: Place, depth = 0): void {
    if (depth > 16 || tokens.length > MAX_TOKENS)
      refuse(place, undefined, 'a #!define refers to itself, or grows without end');
    const isString = /^["']./.test(lexeme);
    const defined = defines.get(lexeme);
    if (defined !== undefined) for (const part of lexemes(defined)) emit(part, place, depth + 1);
    else {
      const text = isString
        ? substitutions.reduce(
            (all, [from, to]) => all.replaceAll(from, () => to).slice(0, 65_536),
            lexeme.slice(1, -1),
          )
        : lexeme;
      const previous = tokens.at(-1);
      if (isString && /^(include|import)_file$/i.test(previous?.text ?? '') && !previous?.isString)
        include(tokens.pop()?.text ?? '', text, place);
      // As in C, strings side by side are one.
      else if (isString && previous?.isString) previous.text += text;
      else tokens.push({ text, isString, place, uncertain: branches.includes('unknown') });
    }
  }

  function include(keyword: string, target: string, place: Place): void {
    const path = resolve(dirname(place.file ?? file), target);
    if (/^include/i.test(keyword) || existsSync(path)) includes.read(path, place, readLines);
  }

  function directive(name: string, rest: string, place: Place): void {
    const [, id = '', value = ''] = /^(\w*)\s*(.*)$/s.exec(rest) ?? [];
    if (name === 'ifdef' || name === 'ifndef') branches.push(defines.has(id) === (name === 'ifdef'));
    else if (name === 'ifexp') branches.push('unknown');
    else if (name === 'else' || name === 'endif') {
      const branch = branches.pop() ?? refuse(place, `#!${name}`, 'there is no #!ifdef before it');
      if (name === 'else') branches.push(branch === 'unknown' ? branch : !branch);
    } else if (branches.includes(false)) return;
    else if (/^(re)?def(ine)?$/.test(name) || (/^trydef(ine)?$/.test(name) && !defines.has(id)))
      defines.set(id, value);
    else if (/^(try)?defenvs?$/.test(name)) {
      const found = env[value.replace(/^=\s*/, '').trim() || id];
      if (found !== undefined) defines.set(id, name.endsWith('s') ? `"${found}"` : found);
    } else if (/^subst(defs?)?$/.test(name)) {
      const expression = /^["'](.*)["']/.exec(rest)?.[1] ?? '';
      const [, from, to = ''] = expression.split(expression[0] ?? '/');
      if (from) substitutions.push([from, to]);
      if (from && name !== 'subst') defines.set(from, name.endsWith('s') ? `"${to}"` : to);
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
      else if (isCode(lexeme) && !branches.includes(false)) emit(lexeme, place);
    }
  }

  includes.read(file, undefined, readLines);
  if (branches.length > 0) refuse({ file }, undefined, 'an #!ifdef has no #!endif');
  return tokens;
}

const isCode = (lexeme: string) => !/^(#|\/\/|\/\*|\n)/.test(lexeme);
const lexemes = (text: string) => (text.match(LEXEME) ?? []).filter(isCode);
