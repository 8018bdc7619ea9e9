// What the readers of other tools' files share: lines that know their place, and includes.
import { readdirSync, realpathSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';
import { ConfigError, type Place, type Problem } from '../../common/config-error.js';
import { messageOf } from '../../common/errors.js';
import { readTextFile } from '../../common/text-file.js';
import { parseServer } from '../placement/address.js';

const MAX_DEPTH = 16;
const MAX_FILES = 500;
const MAX_TOTAL_CHARACTERS = 16 * 1024 * 1024;

export type Environment = Record<string, string | undefined>;

/** A `cache` section as another tool's file gives it, and what in that file has no effect here. */
export interface Imported {
  options: Record<string, unknown>;
  notes: Problem[];
}

export interface Line {
  text: string;
  place: Place;
}

export function refuse(place: Place, key: string | undefined, message: string): never {
  throw new ConfigError({ ...place, key, message });
}

export function linesOf(text: string, file?: string): Line[] {
  return text.split('\n').map((line, at) => ({ text: line, place: { file, line: at + 1 } }));
}

export function wholeNumber(text: string, place: Place, key: string): number {
  return /^\s*-?\d{1,15}\s*$/.test(text) ? Number(text) : refuse(place, key, 'expected a whole number');
}

/** Checks a server where its line is still known. */
export function serverAt(text: string, place: Place, key: string): string {
  try {
    parseServer(text);
    return text.trim();
  } catch (error) {
    return refuse(place, key, messageOf(error));
  }
}

/** The list of libmemcached's memcached_servers_parse: `host[:port[:weight]]`, with commas between. */
export function serverList(text: string, place: Place, key: string): string[] {
  const entries = text.split(',').map((entry) => entry.trim());
  return entries
    .filter(Boolean)
    .map((entry) => serverAt(entry.replace(/^((?:\[.*\]|[^:]+):\d+)[: ]+(\d+)$/, '$1/?$2'), place, key));
}

/** Reads files that include each other, and refuses a cycle or too much. */
export class Includes {
  readonly #open: string[] = [];
  #files = 0;
  #characters = 0;

  /** `from` is the line that includes it. */
  read(file: string, from: Place | undefined, use: (lines: Line[]) => void): void {
    const fail = (message: string) => refuse(from ?? { file }, undefined, message);
    let text: string;
    try {
      text = readTextFile(file);
    } catch (error) {
      if (!from) throw error;
      refuse(from, undefined, `cannot include ${messageOf(error)}`);
    }
    const real = realpathSync(file);
    if (this.#open.includes(real))
      fail(`the includes form a cycle: ${[...this.#open, real].map((each) => basename(each)).join(' -> ')}`);
    if (this.#open.length >= MAX_DEPTH) fail(`includes are nested more than ${MAX_DEPTH} deep`);
    this.#characters += text.length;
    if (++this.#files > MAX_FILES || this.#characters > MAX_TOTAL_CHARACTERS) {
      fail(`the includes come to more than ${MAX_FILES} files or ${MAX_TOTAL_CHARACTERS} characters`);
    }
    this.#open.push(real);
    use(linesOf(text, file));
    this.#open.pop();
  }
}

/** The files that match `*` and `?` in the last part of a path, sorted. Hidden ones never match. */
export function expandGlob(pattern: string): string[] {
  const name = basename(pattern)
    .replace(/[.+^${}()|[\]\\]/g, '\\$&')
    .replace(/\*+/g, '.*')
    .replaceAll('?', '.');
  const matches = new RegExp(`^(?!\\.)${name}$`);
  try {
    return readdirSync(dirname(pattern))
      .filter((each) => matches.test(each))
      .sort()
      .map((each) => join(dirname(pattern), each));
  } catch {
    return [];
  }
}
