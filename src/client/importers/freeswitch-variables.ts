// The global variables that FreeSWITCH's preprocessor has set by the time it reaches a line. No command is run.
import { accessSync, constants, existsSync, realpathSync, statSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import type { Place, Problem } from '../../common/config-error.js';
import { type Directive, directivesIn } from './freeswitch-directives.js';
import { type Environment, expandGlob, Includes, refuse } from './source.js';

/** Variables that refer to each other grow exponentially. */
const MAX_EXPANDED_CHARACTERS = 16 * 1024 * 1024;
const MAX_NOTES = 10;

const COMPUTED_FROM: Record<string, string> = {
  'exec-set': 'the output of a command, which is not run here',
  'stun-set': "a STUN server's answer, which is not asked for here",
};

interface Value {
  text: string;
  /** What the text takes on trust. */
  notes: Problem[];
  /** Why the text cannot be known. */
  unknown?: Problem;
}

/** `written`, as FreeSWITCH expands it at that line. Refuses a text that cannot be known. */
export function expandAt(
  written: string,
  place: Required<Pick<Place, 'file' | 'line'>>,
  key: string,
  env: Environment,
): Value {
  if (!written.includes('$${')) return { text: written, notes: [] };
  const root = join(dirname(place.file), '..', 'freeswitch.xml');
  const vars = join(dirname(root), 'vars.xml');
  let preprocessor = new Preprocessor(place, env);
  if (isReadable(root)) preprocessor.read(root);
  if (!preprocessor.hasArrived) {
    preprocessor = new Preprocessor(place, env);
    if (existsSync(vars)) preprocessor.read(vars);
    preprocessor.read(place.file);
  }
  const { text, notes, unknown } = preprocessor.expand(written, place);
  if (unknown) refuse(unknown, key, `${unknown.message}; name the servers in cache.servers instead`);
  return { text, notes: [...notes, ...preprocessor.skipped] };
}

class Preprocessor {
  /** Includes that could not be followed. Any variable may be set there. */
  readonly skipped: Problem[] = [];
  hasArrived = false;
  /** By their names in lower case, as FreeSWITCH ignores their case. */
  readonly #variables = new Map<string, Value>();
  readonly #includes = new Includes();
  #expanded = 0;

  constructor(
    readonly end: { file: string; line: number },
    readonly env: Environment,
  ) {}

  read(file: string, from?: Place): void {
    if (this.hasArrived) return;
    this.#includes.read(file, from, (lines) => {
      const isLast = realpathSync(file) === realpathSync(this.end.file);
      for (const directive of directivesIn(isLast ? lines.slice(0, this.end.line) : lines)) {
        if (this.hasArrived) return;
        if (directive.command === 'include') this.#include(directive, dirname(file));
        else this.#assign(directive);
      }
      this.hasArrived ||= isLast;
    });
  }

  /** One pass, since a variable's own text was expanded when it was set. */
  expand(written: string, place: Place): Value {
    const notes = new Set<Problem>();
    let unknown: Problem | undefined;
    const text = written.replace(/\$\$\{([^{}]*)\}/g, (reference, name: string) => {
      const value = this.#variables.get(name.toLowerCase());
      unknown ??= value
        ? value.unknown
        : { ...place, message: `${reference} is not set before this line, here or in ../vars.xml` };
      for (const note of value?.notes ?? []) if (notes.size < MAX_NOTES) notes.add(note);
      this.#expanded += value?.text.length ?? 0;
      if (this.#expanded > MAX_EXPANDED_CHARACTERS)
        refuse(place, undefined, `${reference} grows without end`);
      return value?.text ?? reference;
    });
    return { text, notes: [...notes], unknown };
  }

  #assign({ command, data, place, isPassedOver }: Directive): void {
    const equals = data.indexOf('=');
    if (equals < 0) return;
    const written = this.expand(data.slice(0, equals), place).text;
    // Only env-set keeps the spaces around its "=".
    const name = command === 'env-set' ? written : written.trimEnd();
    const earlier = this.#variables.get(name.toLowerCase());
    const given = this.expand(data.slice(equals + 1), place);
    const about = (message: string): Problem => ({ ...place, message: `$\${${name}} ${message}` });
    let value: Value | undefined;
    if (command === 'set')
      value = isPassedOver && earlier ? earlier : { ...given, text: given.text.trimStart() };
    else if (command === 'env-set') value = this.#fromEnvironment(given, earlier, about);
    else if (Object.hasOwn(COMPUTED_FROM, command))
      value = {
        text: '',
        notes: [],
        unknown: about(`cannot be known: ${command} takes it from ${COMPUTED_FROM[command]}`),
      };
    if (!value) return;
    const crowded = isPassedOver
      ? [about('is set on a line that FreeSWITCH passes over; give the directive a line of its own')]
      : [];
    this.#variables.set(name.toLowerCase(), {
      ...value,
      notes: [...crowded, ...value.notes].slice(0, MAX_NOTES),
    });
  }

  /** As in FreeSWITCH, the earlier value stays if the environment has none, or if no "$" comes first. */
  #fromEnvironment(
    given: Value,
    earlier: Value | undefined,
    about: (message: string) => Problem,
  ): Value | undefined {
    if (given.unknown) return given;
    if (!given.text.startsWith('$')) return earlier;
    const source = `comes from ${given.text} in FreeSWITCH's environment (env-set)`;
    const text = this.env[given.text.slice(1)];
    if (typeof text === 'string') return { text, notes: [about(`${source}; mcdbridge's own is used`)] };
    if (!earlier)
      return { text: '', notes: [], unknown: about(`${source}, and mcdbridge's has no such variable`) };
    const note = about(`${source}; mcdbridge's has no such variable, so the earlier value is used`);
    return { ...earlier, notes: [note, ...earlier.notes] };
  }

  #include({ data, place, isPassedOver }: Directive, folder: string): void {
    const skip = (why: string) =>
      this.skipped.push({ ...place, key: data, message: `not read, though it may set variables: ${why}` });
    const { text, unknown } = this.expand(data, place);
    const pattern = resolve(folder, text);
    if (unknown) skip(unknown.message);
    else if (isPassedOver) skip('FreeSWITCH passes over a directive that shares its line');
    else if (/[*?]/.test(dirname(text)) || text.includes('['))
      skip('only * and ? in the last part of a path are followed');
    else
      for (const file of /[*?]/.test(text) ? expandGlob(pattern) : [pattern]) {
        if (isReadable(file)) this.read(file, place);
        else skip(`${file} is missing, or not readable`);
      }
  }
}

function isReadable(file: string): boolean {
  try {
    accessSync(file, constants.R_OK);
    return statSync(file).isFile();
  } catch {
    return false;
  }
}
