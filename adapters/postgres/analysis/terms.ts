// A column as a query compares it, which is what an index has to hold.

import { type Queryable, queryRow } from '../connection/session.js';
import type { QueryPlan } from './generic-plan.js';
import type { Anchor, Wrap } from './scope.js';

export interface Term {
  column: { name: string };
  wrap?: Wrap;
}

const TEXT = /\.(text|varchar|bpchar|citext)$/;

/** `name` is the column's, as it is to be written. */
export function formatTerm({ column, wrap }: Term, name = column.name): string {
  if (wrap === 'text') return `(${name}::text)`;
  return wrap ? `${wrap}(${name})` : name;
}

/** PostgreSQL prints the same expression with more or fewer quotes, parentheses and casts from varchar. */
export function normalize(expression: string): string {
  return expression
    .replaceAll('"', '')
    .replace(/\(([^()]+)\)::text/g, '$1::text')
    .replace(/\b(lower|upper)\(([^()]+)::text\)/g, '$1($2)')
    .replace(/^\((.*)\)$/, '$1');
}

/** An anchor says that case does not count, but not whether the column is folded or only the parameter. The plan does. */
export async function termsOfAnchors(
  db: Queryable,
  table: string,
  anchors: Anchor[],
  { conditions }: QueryPlan,
): Promise<Term[]> {
  const { bareName } = await queryRow<{ bareName: string }>(db, 'select (parse_ident($1))[2] as "bareName"', [
    table,
  ]);
  const own = conditions.filter((condition) => condition.table === bareName);
  // A partitioned table is read under the names of its partitions.
  const text = (own.length > 0 ? own : conditions).map((condition) => normalize(condition.text)).join(' ');
  return anchors.map(({ column, likeness }) => {
    const wraps: Wrap[] = likeness === 'case' ? ['lower', 'upper'] : TEXT.test(column.type) ? [] : ['text'];
    const isCompared = (wrap: Wrap) => {
      const term = normalize(formatTerm({ column, wrap }));
      return text.includes(`${term} = `) || text.includes(` = ${term}`);
    };
    return { column, wrap: wraps.find(isCompared) };
  });
}
