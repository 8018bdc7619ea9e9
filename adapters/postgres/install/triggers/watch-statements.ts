// The statement that queues the keys of a table's hand-written watches.
import { parseKeyTemplate } from '../../../../src/common/key-template.js';
import type { Watch } from '../../../../src/config/schema.js';
import { findColumn, type Table } from '../../analysis/tables.js';
import {
  type Change,
  columnText,
  type Expression,
  enqueue,
  keyExpression,
  type Source,
} from './sql-pieces.js';

export function watchStatement(
  watches: Watch[],
  change: Change,
  textOf: (column: string) => Expression,
  encoding: string,
): string {
  const selects = watches.flatMap(({ keys, columns }) => {
    const expressions = keys.map((key) => keyExpression(parseKeyTemplate(key), textOf));
    const compared = columns?.map(textOf);
    return expressions.flatMap((key) => keysOfChange(key, compared, change));
  });
  return enqueue(selects, encoding);
}

/**
 * What is in only one of the two sources has changed. Transition tables list old and new rows in the same order, so
 * numbering them also catches two rows of one key that trade their values.
 */
export function keysOfChange(
  key: Expression,
  compared: Expression[] | undefined,
  [before, after]: Change,
): string[] {
  if (!after) return [`select distinct ${key(before.row)}${before.from}`];
  const exactly = (text: Expression) => (row: string) => text(row, true);
  const fields = compared ? [key, ...compared.map(exactly), () => 'pg_catalog.row_number() over ()'] : [key];
  const select = ({ row, from }: Source) => `select ${fields.map((field) => field(row)).join(', ')}${from}`;
  const [old, current] = [select(before), select(after)];
  if (!compared) return [old, current];
  return [`${old} except ${current}`, `${current} except ${old}`].map(
    (difference) => `select k from (${difference}) changed (k)`,
  );
}

/** A query for the keys of all rows of a table, as a column `key`. */
export function selectKeys(table: Table, { keys }: Watch): string {
  const textOf = (written: string) => columnText(findColumn(table, written));
  return keys
    .map((key) => `select ${keyExpression(parseKeyTemplate(key), textOf)('r')} as key from ${table.name} r`)
    .join(' union all ');
}
