// The building blocks of the schema. Those that the client's options have too are the client's, wrapped for zod.
import { z } from 'zod';
import { type Path, toConfigError, unknownKey, wrongType } from '../client/options/complaints.js';
import * as fields from '../client/options/fields.js';
import type { Place } from '../common/config-error.js';
import { messageOf } from '../common/errors.js';

export function fromField<In, Out>(field: fields.Field<In, Out>): z.ZodType<Out, In> {
  return z
    .custom<In>()
    .transform((value, context) =>
      field.read(value, (message, path = []) =>
        context.addIssue({ code: 'custom', message, path: [...path] }),
      ),
    )
    .meta(field.json);
}

export const integer = (min: number, max: number) => fromField(fields.integer(min, max));
export const milliseconds = () => fromField(fields.milliseconds);
export const seconds = () => fromField(fields.seconds);
export const flag = () => fromField(fields.flag);
export const choice = <const Name extends string>(names: readonly Name[]) => fromField(fields.choice(names));

/** A mapping in which an unknown key is an error with a suggestion. */
export function section<Shape extends z.ZodRawShape>(shape: Shape) {
  const known = Object.keys(shape);
  const advise = (key: string, at: number) => unknownKey(key, known, at);
  return z.strictObject(shape, {
    error: (issue) => (issue.code === 'unrecognized_keys' ? issue.keys.map(advise).join('\n') : undefined),
  });
}

/** For `superRefine`: what `check` throws becomes the complaint. */
export function refusing<T>(check: (value: T) => unknown) {
  return (value: T, context: z.RefinementCtx): void => {
    try {
      check(value);
    } catch (error) {
      context.addIssue({ code: 'custom', message: messageOf(error) });
    }
  };
}

/** A string that `parse` accepts. It stays a string, so that a loaded config is valid input again. */
export function parsable(parse: (text: string) => unknown) {
  return z.string().superRefine(refusing(parse));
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

/** Parses, or throws a ConfigError with every problem at the place that `placeOf` gives. */
export function validate<Schema extends z.ZodType>(
  schema: Schema,
  input: unknown,
  placeOf?: (path: Path) => Place,
): z.output<Schema> {
  const result = schema.safeParse(input, {
    error: (issue) => (issue.code === 'invalid_type' ? wrongType(issue.input, issue.expected) : undefined),
  });
  if (result.success) return result.data;
  const complaints = result.error.issues.flatMap((issue) => {
    if (issue.code !== 'unrecognized_keys') return issue;
    const advice = issue.message.split('\n');
    return issue.keys.map((key, at) => ({
      path: [...issue.path, key],
      message: advice[at] ?? 'unknown key',
    }));
  });
  throw toConfigError(complaints, placeOf);
}
