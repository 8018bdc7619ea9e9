// What the statements of the trigger functions are made of.
//
// Those run as their owner, yet most have no `SET search_path`, which would cost a single-row write about a tenth
// of its speed. Instead every function, operator, type and collation in them is qualified. Keep it that way.
import pg from 'pg';
import type { KeyTemplate } from '../../../../src/common/key-template.js';
import type { Column } from '../../analysis/tables.js';
import { textOf } from '../../formats/key-style.js';
import { LOCKS, WAKE_CHANNEL } from '../../formats/locks.js';

/** In UTF-8, where a character of another encoding can become four. */
const MAX_KEY_BYTES = 1000;

export const op = (symbol: string) => ` operator(pg_catalog.${symbol}) `;
export const literal = (text: string) => `${pg.escapeLiteral(text).trim()}::pg_catalog.text`;
export const field = (row: string, column: string) => `${row}.${pg.escapeIdentifier(column)}`;

/** The first three are statement triggers. */
export type TriggerKind = 'insert' | 'update' | 'delete' | 'row' | 'truncate';

export interface TriggerFunction {
  body: string;
  /** The parts of the body that queue the keys of hand-written watches. */
  statements: string[];
  /** `name = value`, for `SET` clauses. */
  settings: string[];
}

/** As mcd.enqueue does: orders the session's SQL calls, and wakes the invalidator only if it sleeps. */
export const WAKE_INVALIDATOR = `if (pg_catalog.current_setting('mcd.has_queued', true)${op('=')}'1') is not true then
    ignored := pg_catalog.set_config('mcd.has_queued', '1', false);
  end if;
  if not pg_catalog.pg_try_advisory_xact_lock_shared(${LOCKS.idle}) then
    perform pg_catalog.pg_notify('${WAKE_CHANNEL}', '');
  end if;`;

/**
 * SQL for a text, given the name of the row that it is taken from. A key is spelled as `::text` gives it, even by
 * a user's own cast. That may lose a difference, so a text that is only compared is asked for as `exact`.
 */
export type Expression = (row: string, exact?: boolean) => string;

/** Where rows come from: a table, or one of a row trigger's two records. */
export interface Source {
  row: string;
  from: string;
}

/** The rows as they were and as they are. An insert or a delete has only one of the two. */
export type Change = [Source] | [Source, Source];

export const rowsOf = (table: string): Source => ({ row: 'r', from: ` from ${table} r` });

export function columnValue({ name, virtual }: Column, fieldOf: (column: string) => string): string {
  if (!virtual) return fieldOf(name);
  const inputs = virtual.inputs.map((input) => `${fieldOf(input)} as ${pg.escapeIdentifier(input)}`);
  return `(select (${virtual.expression})::${virtual.type} from (select ${inputs.join(', ')}) inputs)`;
}

// Bytes decide what is equal, not a case-insensitive collation.
export function columnText(column: Column): Expression {
  return (row, exact) => {
    const value = columnValue(column, (name) => field(row, name));
    return `${exact ? textOf(value, column.baseType) : `${value}::pg_catalog.text`} collate pg_catalog."C"`;
  };
}

/** NULL if any of its columns is, and such a row has no key. */
export function keyExpression(
  { literals, names }: KeyTemplate,
  textOf: (column: string) => Expression,
): Expression {
  const parts = literals.flatMap((text, at): Expression[] => {
    const name = names[at];
    return [...(text ? [() => literal(text)] : []), ...(name ? [textOf(name)] : [])];
  });
  return (row) => parts.map((part) => part(row)).join(op('||'));
}

/** `start` and a JSON array of the texts, or `otherwise` if that is more than the invalidator reads of a key. */
export function jsonKey(start: string, texts: Expression[], otherwise: string, encoding: string): Expression {
  const limit = encoding === 'UTF8' ? MAX_KEY_BYTES : MAX_KEY_BYTES / 4;
  return (row) => {
    const parts = texts.flatMap((text, at) => [
      literal(at === 0 ? `${start}[` : ','),
      `pg_catalog.to_json(${text(row)})::pg_catalog.text`,
    ]);
    const key = [...parts, literal(']')].join(op('||'));
    return `case when pg_catalog.octet_length(${key})${op('>')}${limit} then ${otherwise} else ${key} end`;
  };
}

export function utf8(text: string, encoding: string): string {
  return encoding === 'UTF8' ? `pg_catalog.convert_to(${text}, 'UTF8')` : `mcd.utf8(${text})`;
}

/** `offset 0` keeps the last condition out of the selects, where each key would be worked out twice. */
export function enqueue(selects: string[], encoding: string): string {
  return `insert into mcd.outbox (key) select ${utf8('k', encoding)} from (
    ${selects.join('\n    union ')} offset 0
  ) keys (k) where k${op('<>')}''`;
}
