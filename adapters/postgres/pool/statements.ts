// What can be told of a statement from its text alone.
import pg from 'pg';

/** Each comment can match in only one way, or a row of dashes would take for ever. A nested one matches in none. */
const START = String.raw`^(?:[\s(]|--[^\n\r]*[\n\r]|/\*(?:(?!\*/|/\*)[^])*\*/)*`;
const READ = new RegExp(String.raw`${START}(?:select|with|table|values)\b`, 'i');
const ORDINARY = new RegExp(
  String.raw`${START}(?:insert|update|delete|merge|begin|start|commit|end|rollback|savepoint|release|set\s+(?:local|transaction))\b`,
  'i',
);
/** A longer one is a report or a bulk load. */
const MAX_TEXT_LENGTH = 64 * 1024;

export type Value = string | Buffer | null;

export interface Request extends pg.QueryConfig {
  rowMode?: 'array';
  values: Value[];
}

export type Callback = (error: Error | undefined, result?: pg.QueryResult) => void;

// pg exports it, but its types do not.
const { prepareValue } = (pg as unknown as { utils: { prepareValue(value: unknown): Value } }).utils;

/** The arguments of pg's `query`, in any of their forms, as one object. */
export function configOf([first, second, third]: unknown[]): Record<string, unknown> {
  const given: Record<string, unknown> = typeof first === 'string' ? { text: first } : Object(first);
  // Some libraries keep these on a prototype.
  const { text, values, name, rowMode, types, callback, submit } = given;
  const isCallback = typeof second === 'function';
  // Several times quicker than a spread, which adds up for a hit.
  const config: Record<string, unknown> = Object.assign(
    { text, name, rowMode, types, submit, values, callback },
    given,
  );
  config.values = (!isCallback && second) || values;
  config.callback = third ?? (isCallback ? second : callback);
  return config;
}

export const mayBeRead = (text: unknown): text is string =>
  typeof text === 'string' && text.length <= MAX_TEXT_LENGTH && READ.test(text);

/** Undefined for a cursor, for binary results, and for whatever pg would refuse. */
export function toRequest(config: Record<string, unknown>): Request | undefined {
  const { values = [], submit, rows, binary, types } = config;
  if (submit || rows || binary || Array.isArray(types) || !Array.isArray(values)) return undefined;
  try {
    return {
      ...config,
      callback: undefined,
      values: [...values].map((value) => prepareValue(value)),
    } as unknown as Request;
  } catch {
    return undefined;
  }
}

/** True for writes and the commands of a transaction. After any other, a session is looked at before the cache serves it. */
export function leavesSessionAlone(text: unknown): boolean {
  return typeof text === 'string' && ORDINARY.test(text) && !/set_config|;\s*\S/i.test(text);
}

/** If it does not after all, that costs only a second look. */
export const mayChangeSchema = (text: unknown) =>
  typeof text === 'string' && /\b(?:alter|create(?! temp)|drop|grant|revoke)\s/i.test(text);

/** For whoever may not see the values in it. */
export function withoutLiterals(text: string): string {
  const literal =
    /"[^"]*"|[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|(\$[A-Za-z_]*\$).*?\1|--[^\n]*|\/\*.*?\*\/|[\w$]+/gs;
  return text
    .replace(literal, (token) => (/^(?:\d|[eE]?'|\$\D|--|\/\*)/.test(token) ? '?' : token))
    .replace(/\s+/g, ' ')
    .trim();
}
