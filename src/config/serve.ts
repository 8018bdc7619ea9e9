// The `serve` section: which lookup answers a switch's own kind of request.
import { z } from 'zod';
import { matchKey, parseKeyPattern, parseKeyTemplate } from '../common/key-template.js';
import { choice, parsable, section } from './fields.js';

export const servedEntry = section({
  path: z
    .string()
    .regex(/^(\/[\w.~-]+)+$/, { error: 'expected a path such as /freeswitch, with no slash at its end' })
    .regex(/^(?!\/(mcd[a-z]+|batch)$)/, { error: 'is the path of an action' })
    .describe('On listen.actions; Asterisk adds /single or /multi'),
  as: choice(['xml_curl', 'realtime']),
  when: z
    .record(z.string(), z.union([z.string(), z.number(), z.boolean()]))
    .optional()
    .describe('Fields that the request must have; the first entry that fits answers'),
  key: parsable(parseKeyTemplate).describe("A lookup's key; its placeholders are the request's fields"),
});

export type Served = z.output<typeof servedEntry>;

/** The first lookup that fits a key whatever its fields hold, and its parameters, with a NUL for each field in turn. */
export function lookupFor<Lookup extends { key: string }>({ key }: Served, lookups: readonly Lookup[]) {
  const marked = parseKeyTemplate(key).literals.join('\0');
  for (const lookup of lookups) {
    const parameters = matchKey(parseKeyPattern(lookup.key), marked);
    if (parameters) return { lookup, parameters };
  }
  return undefined;
}
