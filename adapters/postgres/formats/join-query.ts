// The query that leads from changed rows, through the tables that they join, to the texts of a rule's tag.
import pg from 'pg';
import { fromText, textOf } from './key-style.js';
import { literal } from './literals.js';
import { MAX_KEYS_BY_NAME } from './rules.js';

interface Column {
  name: string;
  type: string;
  collation: string | null;
}

interface Term {
  column: Column;
  wrap?: 'lower' | 'upper' | 'text';
}

/** Step 0 is the changed row, and each of `steps` is joined to the one before it. */
export interface JoinPath {
  /** The columns of the changed row. The query takes an array of texts for each. */
  sources: string[];
  steps: {
    table: string;
    joins: { own: Term; other: Term; operator: string }[];
    guards: { column: Column; text: string | null }[];
  }[];
  outputs: { step: number; column: Column; expression?: { parts: string[]; columns: Column[] } }[];
}

export function joinQuery({ sources, steps, outputs }: JoinPath): string {
  const field = (at: number, { name }: Column) =>
    at === 0 ? `t0.c${sources.indexOf(name)}` : `t${at}.${pg.escapeIdentifier(name)}`;
  const term = (at: number, { column, wrap }: Term) => {
    const value = at === 0 ? fromText(field(at, column), column.type) : field(at, column);
    if (wrap === 'text') return `${value}::text`;
    return wrap
      ? `${wrap}(${value}${at === 0 && column.collation ? ` collate ${column.collation}` : ''})`
      : value;
  };

  const joined = steps.map(({ table, joins, guards }, before) => {
    const at = before + 1;
    const conditions = [
      ...joins.map(({ own, other, operator }) => `${term(before, own)} ${operator} ${term(at, other)}`),
      ...guards.map(
        ({ column, text }) => field(at, column) + (text === null ? ' is null' : `::text = ${literal(text)}`),
      ),
    ];
    return `join ${table} t${at} on ${conditions.join(' and ')}`;
  });
  const texts = outputs.map(({ step, column, expression }) => {
    if (!expression)
      return step === 0 ? `${field(0, column)}::text` : textOf(field(step, column), column.type);
    const values = expression.columns.map((each) => `(${term(step, { column: each })})`);
    return `(${expression.parts.map((part, at) => part + (values[at] ?? '')).join('')})::text`;
  });
  // With no DISTINCT, a change that reaches very many rows is given up early.
  return `select array[${texts.join(', ')}]::text[] as texts
    from unnest(${sources.map((_, at) => `$${at + 1}::text[]`).join(', ')}) t0 (${sources.map((_, at) => `c${at}`).join(', ')})
    ${joined.join('\n    ')} limit ${MAX_KEYS_BY_NAME + 1}`;
}
