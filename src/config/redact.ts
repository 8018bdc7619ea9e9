import { isPem } from '../client/options/tls.js';

const HIDDEN = '***';

/** A copy of a config, or of part of one, that is safe to print. */
export function redact(value: unknown, name = ''): unknown {
  if (Array.isArray(value)) return value.map((element) => redact(element, name));
  if (typeof value === 'object' && value !== null) {
    return Object.fromEntries(Object.entries(value).map(([key, entry]) => [key, redact(entry, key)]));
  }
  if (typeof value !== 'string') return value;
  if (/(password|secret)$/i.test(name) || isPem(value)) return HIDDEN;
  if (name === 'address')
    return value.replace(/^(\w+:\/\/)?.*@/s, `$1${HIDDEN}@`).replace(/\?.*/s, `?${HIDDEN}`);
  if (!/url$/i.test(name)) return value;
  // Not by parsing it: a password with a stray # or / would spill into the other parts.
  return value
    .replace(/(password=).*?(?=&\w+=|$)/gis, `$1${HIDDEN}`)
    .replace(/^([^:]*:\/\/[^:]*:).*@/s, `$1${HIDDEN}@`);
}
