// How a mistake in the options is worded and placed. The config file's other sections use the same words.
import { ConfigError, firstFew, MAX_PROBLEMS, type Place } from '../../common/config-error.js';
import { suggestion } from '../../common/suggestion.js';

const TYPE_NAMES: Record<string, string> = { object: 'a mapping', array: 'a list', string: 'text' };

export type Path = readonly PropertyKey[];

export interface Complaint {
  path: Path;
  message: string;
}

export function keyOf(path: Path): string {
  return path
    .map((part, at) => (typeof part === 'number' ? `[${part}]` : `${at ? '.' : ''}${String(part)}`))
    .join('');
}

export function wrongType(value: unknown, expected: string): string {
  if (value === undefined) return 'is required';
  if (value === null) return 'has no value';
  return `expected ${TYPE_NAMES[expected] ?? expected}${expected === 'string' ? '; put it in quotes' : ''}`;
}

/** `earlier` counts the unknown keys before it. Those that will only be counted need no suggestion. */
export function unknownKey(key: string, known: readonly string[], earlier: number): string {
  if (earlier >= MAX_PROBLEMS) return 'unknown key';
  return key.includes(':') ? 'put a space after the colon' : `unknown key; ${suggestion(key, known)}`;
}

export function toConfigError(complaints: Complaint[], placeOf?: (path: Path) => Place): ConfigError {
  const problems = firstFew(complaints, ({ path, message }) => ({
    ...placeOf?.(path),
    // What follows a colon is a value, and may be a secret.
    key: keyOf(path).replace(/:.*/s, ''),
    message,
  }));
  return new ConfigError(...problems);
}
