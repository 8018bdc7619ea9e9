// The kinds of value that an option can have. A field checks a value, types it, and describes it for editors.
import { MAX_MILLISECONDS } from '../../common/deadline.js';
import { messageOf } from '../../common/errors.js';
import { suggestion } from '../../common/suggestion.js';
import { type Path, unknownKey, wrongType } from './complaints.js';

/** `path` leads from the field to the part of its value that is wrong. */
export type Complain = (message: string, path?: Path) => void;

export interface Field<In, Out = In> {
  /** `value` may be anything, whatever its type says. After a complaint, the result means nothing. */
  read(value: In, complain: Complain): Out;
  /** JSON Schema. `shorthand` names another type that the value may be written as. */
  json: Record<string, unknown>;
}

type Shape = Record<string, Field<never, unknown>>;
export type Input<F extends Field<never, unknown>> = Parameters<F['read']>[0];
export type Output<F extends Field<never, unknown>> = ReturnType<F['read']>;

type Flat<T> = { [Key in keyof T]: T[Key] } & {};
/** Makes the keys optional that may be undefined. */
type Loose<T> = Flat<Partial<T> & { [Key in keyof T as undefined extends T[Key] ? never : Key]: T[Key] }>;

export type Section<S extends Shape> = Field<
  Loose<{ [Key in keyof S]: Input<S[Key]> }>,
  Loose<{ [Key in keyof S]: Output<S[Key]> }>
>;

export const isMapping = (value: unknown): value is Record<string, unknown> =>
  typeof value === 'object' && value !== null && !Array.isArray(value);

const below =
  (key: PropertyKey, complain: Complain): Complain =>
  (message, path = []) =>
    complain(message, [key, ...path]);

export function optional<In, Out>(
  field: Field<In, Out>,
  description?: string,
): Field<In | undefined, Out | undefined> {
  return {
    read: (value, complain) => (value === undefined ? undefined : field.read(value, complain)),
    json: { ...field.json, description },
  };
}

export function withDefault<In, Out>(
  field: Field<In, Out>,
  fallback: NoInfer<In>,
  description?: string,
): Field<In | undefined, Out> {
  return {
    read: (value, complain) => field.read(value === undefined ? fallback : value, complain),
    json: { ...field.json, description, default: fallback },
  };
}

/** Adds a check of a value that is right so far. It may complain, or throw. */
export function checked<In, Out>(
  field: Field<In, Out>,
  check: (value: Out, complain: Complain) => unknown,
): Field<In, Out> {
  return {
    json: field.json,
    read(given, complain) {
      let isRight = true;
      const value = field.read(given, (message, path) => {
        isRight = false;
        complain(message, path);
      });
      try {
        if (isRight) check(value, complain);
      } catch (error) {
        complain(messageOf(error));
      }
      return value;
    },
  };
}

export const text: Field<string> = {
  json: { type: 'string' },
  read(value, complain) {
    if (typeof value !== 'string') complain(wrongType(value, 'string'));
    return value;
  },
};

export const nonEmptyText: Field<string> = {
  ...checked(text, (value, complain) => value || complain('cannot be empty')),
  json: { ...text.json, minLength: 1 },
};

export function matching(pattern: RegExp, message: string): Field<string> {
  return {
    ...checked(text, (value, complain) => pattern.test(value) || complain(message)),
    json: { ...text.json, pattern: pattern.source },
  };
}

/** Text that `parse` accepts. It stays text, so that a loaded config is valid input again. */
export const parsable = (parse: (text: string) => unknown) => checked(text, (value) => parse(value));

/** Takes digits in a string too, which is what `${NAME}` yields. */
export function integer(minimum: number, maximum: number): Field<number> {
  return {
    json: { type: 'integer', minimum, maximum },
    read(given, complain) {
      const value = typeof given === 'string' && /^\s*\d+\s*$/.test(given) ? Number(given) : given;
      if (!Number.isInteger(value) || value < minimum || value > maximum)
        complain(`expected a whole number from ${minimum} to ${maximum}`);
      return value;
    },
  };
}

export const milliseconds = integer(1, MAX_MILLISECONDS);
export const seconds = integer(0, 2 ** 31 - 1);

/** Turns the words for true and false into those, and leaves anything else as it is. */
function asFlag<T>(value: T): T | boolean {
  if (typeof value !== 'string') return value;
  return /^(true|yes|on)$/i.test(value) || (/^(false|no|off)$/i.test(value) ? false : value);
}

export const flag: Field<boolean> = {
  json: { type: 'boolean' },
  read(given, complain) {
    const value = asFlag(given);
    if (typeof value !== 'boolean') complain('expected true or false');
    return value;
  },
};

export function choice<const Name extends string>(names: readonly Name[]): Field<Name> {
  return {
    json: { type: 'string', enum: names },
    read(given, complain) {
      const value = typeof given === 'string' ? (given.trim().toLowerCase() as Name) : given;
      if (!names.includes(value)) complain(`unknown value; ${suggestion(String(value), names)}`);
      return value;
    },
  };
}

/** The name of a built-in one or, from a program, one of its own. */
export function namedOrOwn<Name extends string, Own>(
  builtIn: Record<Name, unknown>,
  isOwn: (value: unknown) => value is Own,
): Field<Name | Own> {
  const named = choice(Object.keys(builtIn) as Name[]);
  return {
    json: named.json,
    read: (value, complain) => (isOwn(value) ? value : named.read(value, complain)),
  };
}

/** A list of at least one, or one string with commas or spaces between the elements. */
export function words(element: Field<string>, ifEmpty: string): Field<string | readonly string[], string[]> {
  return {
    json: { minItems: 1, type: 'array', items: element.json, shorthand: 'string' },
    read(given, complain) {
      const list = typeof given === 'string' ? given.split(/[\s,]+/).filter(Boolean) : given;
      if (!Array.isArray(list)) {
        complain(wrongType(list, 'array'));
        return [];
      }
      if (list.length === 0) complain(ifEmpty);
      return Array.from(list, (each, at) => element.read(each, below(at, complain)));
    },
  };
}

/** A mapping in which an unknown key is an error with a suggestion. */
export function section<S extends Shape>(shape: S): Section<S> {
  const fields = Object.entries(shape);
  const known = Object.keys(shape);
  const properties = Object.fromEntries(fields.map(([key, { json }]) => [key, json]));
  return {
    json: { type: 'object', properties, additionalProperties: false },
    read(given: unknown, complain) {
      if (!isMapping(given)) {
        complain(wrongType(given, 'object'));
        return {} as never;
      }
      const entries = fields
        .map(([key, field]) => [key, field.read(given[key] as never, below(key, complain))] as const)
        .filter(([key, value]) => value !== undefined || key in given);
      let unknown = 0;
      for (const key in given)
        if (!Object.hasOwn(shape, key)) complain(unknownKey(key, known, unknown++), [key]);
      return Object.fromEntries(entries) as never;
    },
  };
}

/** A section for which `true` means its defaults, and `false` that it is left out. */
export function switchable<In extends object, Out>(
  settings: Field<In, Out>,
): Field<In | boolean, Out | undefined> {
  return {
    json: { ...settings.json, shorthand: 'boolean' },
    read(given, complain) {
      const value = asFlag(given);
      return value === false ? undefined : settings.read(value === true ? ({} as In) : value, complain);
    },
  };
}
