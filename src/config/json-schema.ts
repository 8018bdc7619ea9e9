import { z } from 'zod';
import { configSchema } from './schema.js';

/** A string with a reference in it can stand for any scalar. */
const REFERENCE = { type: 'string', pattern: '\\$\\{.+\\}' } as const;

/** The schema for editors, published as config.schema.json. */
export function jsonSchema(): object {
  const schema = z.toJSONSchema(configSchema, { io: 'input', target: 'draft-7', unrepresentable: 'any' });
  return { title: 'mcdbridge configuration', ...(widen(schema) as object) };
}

/** A field describes what it becomes. Its `shorthand` names the other type that it may be written as. */
function widen(node: unknown): unknown {
  if (Array.isArray(node)) return node.map(widen);
  if (typeof node !== 'object' || node === null) return node;
  const entries = Object.entries(node).map(([key, value]) => [key, key === 'default' ? value : widen(value)]);
  const { shorthand, description, default: fallback, ...strict } = Object.fromEntries(entries);
  const isScalar = strict.enum || strict.pattern || strict.type === 'integer' || strict.type === 'boolean';
  const others = [...(shorthand ? [{ type: shorthand }] : []), ...(isScalar ? [REFERENCE] : [])];
  return { description, default: fallback, ...(others.length > 0 ? { anyOf: [strict, ...others] } : strict) };
}
