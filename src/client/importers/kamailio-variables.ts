// The pseudo-variables that have a value while Kamailio reads its script: $env(NAME), $def(NAME) and their kin.
import type { Environment } from './source.js';

/** Text from the script, and how far it can be trusted. It is an error only where a setting depends on it. */
export interface Value {
  text: string;
  /** Set if it depends on a condition that we cannot evaluate. */
  uncertain?: boolean;
  /** Set if a part of the text is unknown. */
  missing?: Missing;
  /** Why the text may differ in Kamailio, though it most likely does not. */
  caveat?: string;
}

export interface Missing {
  why: string;
  /** Whether setting a variable would mend it. */
  isUnset: boolean;
}

export const MAX_VALUE_LENGTH = 65_536;

/** `$$`, `$(name(KEY))`, `$name(KEY)`, or the start of any other variable. */
const VARIABLE = /\$\$|\$\((\w+)\((\w+)\)\)|\$(\w+)\((\w+)\)|\$\(?\w+/g;

/** `text`, with the doubts of all that it was made from. */
export function derived(text: string, ...sources: Value[]): Value {
  return {
    text,
    uncertain: sources.some(({ uncertain }) => uncertain),
    missing: sources.find(({ missing }) => missing)?.missing,
    caveat: sources.find(({ caveat }) => caveat)?.caveat,
  };
}

const unknown = (why: string, isUnset: boolean): Value => ({ text: '<null>', missing: { why, isUnset } });

export class Variables {
  readonly defines = new Map<string, Value>();
  /** The environment variables that the script asked for in vain. */
  readonly unset = new Set<string>();
  readonly #env: Environment;

  constructor(env: Environment) {
    this.#env = env;
  }

  fromEnvironment(name: string): Value {
    const text = this.#env[name];
    if (typeof text === 'string') return { text };
    this.unset.add(name);
    return unknown(`environment variable ${name} is not set`, true);
  }

  /** Puts in the variables' present values, which are not expanded in their turn. */
  expand(written: Value): Value {
    let doubts = written;
    let length = 0;
    const text = written.text.replace(VARIABLE, (all, kindInBrackets, nameInBrackets, kind, name) => {
      if (all === '$$') return '$';
      let value = this.#valueOf(kind ?? kindInBrackets, name ?? nameInBrackets);
      length += value.text.length;
      if (length > MAX_VALUE_LENGTH)
        value = unknown(`its variables come to more than ${MAX_VALUE_LENGTH} characters`, false);
      doubts = derived('', doubts, value);
      return value.text;
    });
    return derived(text, doubts);
  }

  #valueOf(kind: string | undefined, name: string): Value {
    if (kind === 'env' || kind === 'envn') return this.fromEnvironment(name);
    if (!kind || !/^def[nsv]?$/.test(kind))
      return unknown('it depends on a variable or a transformation that only Kamailio can evaluate', false);
    const value = this.defines.get(name);
    if (!value) return kind === 'defn' ? { text: '0' } : unknown(`${name} is not defined in the file`, true);
    const unquoted = /^(["'])(.*)\1$/s.exec(value.text)?.[2];
    if (kind === 'defv') return derived(unquoted ?? value.text, value);
    return kind === 'defs' && unquoted === undefined ? derived(`"${value.text}"`, value) : value;
  }
}
