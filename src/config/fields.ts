// The building blocks of the schema, and how its complaints are worded.
import { closest, distance } from 'fastest-levenshtein';
import { z } from 'zod';
import { messageOf } from '../common/errors.js';
import { ConfigError, type Place } from './config-error.js';

export type Path = readonly PropertyKey[];

export function suggestion(word: string, known: readonly string[]): string {
  const fold = (text: string) => text.toLowerCase().replace(/[-_]/g, '');
  const folded = known.map(fold);
  const typed = fold(word.slice(0, 64));
  const nearest = closest(typed, folded);
  const match =
    distance(typed, nearest) <= Math.max(2, typed.length / 3)
      ? nearest
      : folded.find((name) => typed.length > 2 && name.includes(typed));
  return match ? `did you mean "${known[folded.indexOf(match)]}"?` : `expected one of: ${known.join(', ')}`;
}

/** A mapping in which an unknown key is an error with a suggestion. */
export function section<Shape extends z.ZodRawShape>(shape: Shape) {
  const advise = (key: string) =>
    key.includes(':') ? 'put a space after the colon' : `unknown key; ${suggestion(key, Object.keys(shape))}`;
  return z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? issue.keys.map(advise).join('\n') : undefined),
  });
}

/** Takes digits in a string too, which is what `${NAME}` yields. */
export function integer(min: number, max: number) {
  const error = `expected a whole number from ${min} to ${max}`;
  return z.preprocess(
    (value: number) => (typeof value === 'string' && /^\s*\d+\s*$/.test(value) ? Number(value) : value),
    z.int({ error }).min(min, { error }).max(max, { error }),
  );
}

export const MAX_MILLISECONDS = 3_600_000;
export const milliseconds = () => integer(1, MAX_MILLISECONDS);
export const seconds = () => integer(0, 2 ** 31 - 1);

const FLAG_WORDS = new Map([
  ...['true', 'yes', 'on'].map((word) => [word, true] as const),
  ...['false', 'no', 'off'].map((word) => [word, false] as const),
]);

/** Turns the words for true and false into those, and leaves anything else as it is. */
export function asFlag<T>(value: T): T | boolean {
  return typeof value === 'string' ? (FLAG_WORDS.get(value.toLowerCase()) ?? value) : value;
}

export function flag() {
  return z.preprocess((value: boolean) => asFlag(value), z.boolean({ error: 'expected true or false' }));
}

export function choice<const Names extends readonly string[]>(names: Names) {
  return z.preprocess(
    (value: Names[number]) => (typeof value === 'string' ? value.trim().toLowerCase() : value),
    z.enum(names, { error: ({ input }) => `unknown value; ${suggestion(String(input), names)}` }),
  );
}

/** The name of a built-in one or, from a program, one of its own. */
export function namedOrOwn<Name extends string, Own>(
  builtIn: Record<Name, unknown>,
  isOwn: (value: unknown) => value is Own,
) {
  const names = Object.keys(builtIn) as Name[];
  return z.union([choice(names), z.custom<Own>(isOwn)], {
    error: ({ input }) => `unknown value; ${suggestion(String(input), names)}`,
  });
}

/** A string that `parse` accepts. It stays a string, so that a loaded config is valid input again. */
export function parsable(parse: (text: string) => unknown) {
  return z.string().superRefine((text, context) => {
    try {
      parse(text);
    } catch (error) {
      context.addIssue({ code: 'custom', message: messageOf(error) });
    }
  });
}

/** A list, or its only element by itself. */
export function list<Element extends z.ZodType>(element: Element) {
  return z
    .preprocess(
      (value: z.input<Element> | z.input<Element>[]) => (typeof value === 'string' ? [value] : value),
      z.array(element).min(1, { error: 'the list is empty' }),
    )
    .meta({ shorthand: 'string' });
}

export function keyOf(path: Path): string {
  return path
    .map((part, at) => (typeof part === 'number' ? `[${part}]` : `${at ? '.' : ''}${String(part)}`))
    .join('');
}

const TYPE_NAMES: Record<string, string> = { object: 'a mapping', array: 'a list', string: 'text' };

function describeType(issue: z.core.$ZodRawIssue): string | undefined {
  if (issue.code !== 'invalid_type') return undefined;
  if (issue.input === undefined) return 'is required';
  if (issue.input === null) return 'has no value';
  const hint = issue.expected === 'string' ? '; put it in quotes' : '';
  return `expected ${TYPE_NAMES[issue.expected] ?? issue.expected}${hint}`;
}

/** Parses, or throws a ConfigError with every problem at the place that `placeOf` gives. */
export function validate<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
  placeOf: (path: Path) => Place = () => ({}),
): z.output<Schema> {
  const result = schema.safeParse(input, { error: describeType });
  if (result.success) return result.data;
  const problem = (path: Path, message: string) => ({
    ...placeOf(path),
    // What follows a colon is a value, and may be a secret.
    key: keyOf(path).replace(/:.*/s, ''),
    message,
  });
  const problems = result.error.issues.flatMap((issue) =>
    issue.code === 'unrecognized_keys'
      ? issue.keys.map((key, at) =>
          problem([...issue.path, key], issue.message.split('\n')[at] ?? 'unknown key'),
        )
      : problem(issue.path, issue.message),
  );
  throw new ConfigError(...problems.slice(0, 50));
}
