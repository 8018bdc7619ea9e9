// The schema of one entry of `refresh`.
import { z } from 'zod';
import { parseKeyTemplate } from '../common/key-template.js';
import { milliseconds, refusing, section } from './fields.js';
import { parseSwitchNode, SWITCH_KINDS, type SwitchKind } from './switch-nodes.js';

const HEADER = /^[\w-]+: ?\S/;

function nodes(kind: SwitchKind) {
  const parts = section({
    address: z.string(),
    username: z.string().optional(),
    password: z.string().optional(),
  });
  const node = z
    .preprocess(
      (value: string | z.input<typeof parts>) => (typeof value === 'string' ? { address: value } : value),
      parts,
    )
    .meta({ shorthand: 'string' })
    .superRefine(
      refusing((written) => {
        const { username, password } = parseSwitchNode(kind, written);
        if (kind === 'asterisk' && !(username && password))
          throw new Error('needs a login from manager.conf, as in user:secret@host:5038');
      }),
    );
  return z
    .preprocess(
      (value: z.input<typeof node> | z.input<typeof node>[]) => [value].flat(),
      z.array(node).min(1, { error: 'the list is empty' }),
    )
    .meta({ shorthand: 'string' })
    .optional();
}

type WrittenWord = string | number | Record<string, string | number | null>;

/** Without quotes, YAML reads `{id}` and `Cache: users` as mappings. */
function wordsOf(written: WrittenWord): unknown[] {
  if (typeof written !== 'object' || written === null || Array.isArray(written)) return [written];
  return Object.entries(written).map(([name, value]) =>
    value === null || value === undefined ? `{${name}}` : `${name}: ${wordsOf(value).join(' ')}`,
  );
}

const command = z
  .preprocess(
    (value: string | WrittenWord[]) =>
      typeof value === 'string'
        ? value.trim().split(/\s+/)
        : Array.isArray(value)
          ? value.flatMap(wordsOf)
          : value,
    z.array(z.union([z.string(), z.number()], { error: 'expected text or a number' })),
  )
  .meta({ shorthand: 'string' })
  .superRefine(
    refusing(([name, ...rest]) => {
      if (!/^[\w.-]+$/.test(String(name ?? '')))
        throw new Error("must start with the command's name, such as mtree.reload");
      if (/[\r\n\0]/.test(rest.join(''))) throw new Error('an argument cannot hold a line break');
      placeholdersOf(rest);
    }),
  );

/** A command's name and arguments. */
export type Command = (string | number)[];

/** The columns that a command names, in an order that does not depend on its wording. */
export function placeholdersOf(words: Command): string[] {
  const names = words.flatMap((word) => (word === '' ? [] : parseKeyTemplate(String(word)).names));
  return [...new Set(names)].sort();
}

export const refreshEntry = section({
  table: z.string().min(1).describe('As in SQL'),
  columns: z
    .array(z.string())
    .min(1)
    .optional()
    .describe("Only updates that change one of these, or the command's, count"),
  kamailio: nodes('kamailio').describe("The URL of each node's JSON-RPC"),
  asterisk: nodes('asterisk').describe("Each node's manager, as user:secret@host:port"),
  freeswitch: nodes('freeswitch').describe("Each node's event socket, as password@host:port"),
  command: command.describe('A name and arguments; an argument may hold {column}, to refresh one object'),
  all: command.optional().describe('For a command with {column}: the one that refreshes every object'),
  timeoutMs: milliseconds().default(60_000).describe('How long a node may take to answer'),
}).superRefine(
  (entry, context) => {
    const complain = (message: string, ...path: string[]) =>
      context.addIssue({ code: 'custom', message, path });
    if (SWITCH_KINDS.filter((kind) => entry[kind]).length !== 1)
      complain('needs exactly one of kamailio, asterisk and freeswitch, since their commands differ');
    if (entry.all && placeholdersOf(entry.all).length > 0) complain('cannot hold a {column}', 'all');
    if (entry.all && placeholdersOf(entry.command).length === 0)
      complain('is only for a command that holds a {column}', 'all');
    for (const key of ['command', 'all'] as const) {
      if (entry.asterisk && entry[key]?.slice(1).some((word) => !HEADER.test(String(word))))
        complain('each argument for Asterisk is a header, such as "Cache: res_pjsip/endpoint"', key);
    }
  },
  { when: ({ issues }) => issues.length === 0 },
);

export type Refresh = z.output<typeof refreshEntry>;
