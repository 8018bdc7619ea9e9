// The rules in mcd.learnt. They are part of the stored format.
//
// Any role may write them, and the invalidator follows them with its own rights. So it takes no SQL from them, and
// whatever is not plainly harmless retires the learner's values instead.
import { z } from 'zod';
import { joinQuery } from './join-query.js';
import type { TableDependency } from './rules.js';

const name = z.string().max(200);
const column = z.object({ name, type: z.string().regex(/^pg_catalog\.\w+$/), collation: z.null() });
const term = z.object({ column, wrap: z.enum(['lower', 'upper', 'text']).optional() });

const joinPath = z.object({
  sources: z.array(name).min(1),
  steps: z.array(
    z.object({
      table: name,
      joins: z
        .array(z.object({ own: term, other: term, operator: z.literal('operator(pg_catalog.=)') }))
        .min(1),
      guards: z.array(z.object({ column, text: z.string().nullable() })),
    }),
  ),
  // Nothing is cast to an output's type, so any will do.
  outputs: z.array(
    z.object({
      step: z.int().min(0),
      column: column.extend({ type: name, collation: name.nullable() }),
      expression: z.never().optional(),
    }),
  ),
});

const tag = z.array(
  z.object({
    parameter: z.int(),
    likeness: z.enum(['exact', 'case', 'number']),
    element: z.literal(true).optional(),
  }),
);
const reach = z.object({ table: name, columns: z.array(name) });
const precision = z.object({
  sources: z.array(name),
  only: z.array(z.string().nullable()).optional(),
  tag,
  joinPath: joinPath.optional(),
});

export type LearntRule = z.infer<typeof reach> & Partial<Record<keyof z.infer<typeof precision>, unknown>>;

/** `readable` are the tables that the rules may look into. */
export function dependenciesIn(rules: unknown, readable: string[], pattern: string): TableDependency[] {
  return (Array.isArray(rules) ? rules : []).flatMap((given): TableDependency[] => {
    const [{ data: common }, { data: precise }] = [reach.safeParse(given), precision.safeParse(given)];
    if (!common) return [];
    const tables = [common.table, ...(precise?.joinPath?.steps.map(({ table }) => table) ?? [])];
    if (!precise || !tables.every((table) => readable.includes(table)))
      return [{ ...common, sources: [], rule: undefined }];
    const { sources, only, tag, joinPath } = precise;
    return [
      {
        ...common,
        sources,
        only,
        rule: { pattern, tag, namesValue: false, query: joinPath && joinQuery(joinPath) },
      },
    ];
  });
}
