// libmemcached's option strings and files: `--SERVER=host:port/?weight --NAMESPACE=app`.
import { existsSync } from 'node:fs';
import { dirname, resolve } from 'node:path';
import type { Place } from '../../common/config-error.js';
import { Libmemcached } from './behaviors.js';
import { type Imported, Includes, type Line, linesOf, refuse, serverAt } from './source.js';

const ALIASES: Record<string, string> = { HASH_WITH_NAMESPACE: 'HASH_WITH_PREFIX_KEY' };
const TOKEN =
  /\s*(?:(#.*)|(--[\w-]+)(?:\s*=\s*((?!--)(?:"[^"]*"|[^\s"])*))?|INCLUDE\s+("[^"]*"|\S+)|(\S+))/giy;

const unquote = (text: string) => text.replace(/^"(.*)"/, '$1');

export function readOptionFile(file: string): Imported {
  const imported = new OptionReader().readFile(file, undefined).finish();
  const isEmpty = Object.keys(imported.options).length + imported.notes.length === 0;
  return isEmpty ? refuse({ file }, undefined, 'it has no options') : imported;
}

export function readOptionString(text: string, name: string): Imported {
  return new OptionReader().readLines(linesOf(text.replace(/\r\n?/g, '\n'), name)).finish();
}

class OptionReader {
  #setup = new Libmemcached();
  readonly #includes = new Includes();
  /** --CONFIGURE-FILE, which is read last. */
  #deferred: [file: string, from: Place] | undefined;

  readFile(file: string, from: Place | undefined): this {
    // libmemcached looks in the working directory. The including file's own is the likelier one here.
    const beside = from?.file && existsSync(from.file) ? resolve(dirname(from.file), file) : undefined;
    this.#includes.read(beside && existsSync(beside) ? beside : file, from, (lines) => this.readLines(lines));
    return this;
  }

  readLines(lines: Line[]): this {
    for (const { text, place } of lines) {
      for (const [, , option, value, included, word] of text.trimEnd().matchAll(TOKEN)) {
        if (option) this.#option(option, value, place);
        else if (included) this.readFile(unquote(included), place);
        else if (word?.toUpperCase() === 'RESET') this.#setup = new Libmemcached();
        // It ends only its own line, since libmemcached parses a file line by line.
        else if (word?.toUpperCase() === 'END') break;
        else if (word) refuse(place, undefined, 'expected an option, such as --SERVER=host:port');
      }
    }
    return this;
  }

  finish(): Imported {
    if (this.#deferred) this.readFile(...this.#deferred);
    return this.#setup.result();
  }

  #option(option: string, given: string | undefined, place: Place): void {
    const setup = this.#setup;
    const name = option.slice(2).toUpperCase().replaceAll('-', '_');
    const value = () => (given ? unquote(given) : refuse(place, option, 'needs a value'));
    if (name === 'SERVER' || name === 'SOCKET') setup.addServer(serverAt(value(), place, option));
    else if (name === 'NAMESPACE') setup.options.namespace = value();
    else if (name === 'CONFIGURE_FILE') this.#deferred = [value(), place];
    else if (name === 'DISTRIBUTION') {
      const [distribution = '', hash] = value().split(',');
      setup.set(name, distribution, place, option);
      if (hash !== undefined) setup.set('KETAMA_HASH', hash, place, `the hash in ${option}`);
    } else
      setup.set(
        ALIASES[name] ?? name,
        given === undefined && !/TIMEOUT|^HASH$/.test(name) ? '1' : value(),
        place,
        option,
      );
  }
}
