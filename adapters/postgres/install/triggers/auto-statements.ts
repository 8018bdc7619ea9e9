// The statements that queue a table's changes for one lookup with `watch: auto`.
import { parseKeyTemplate } from '../../../../src/common/key-template.js';
import { lookupId, valueName } from '../../../../src/formats/stored-names.js';
import type { Dependency } from '../../analysis/dependencies.js';
import type { Column } from '../../analysis/tables.js';
import { changeKeyStart, MAX_KEYS_BY_NAME, retireKey } from '../../formats/rules.js';
import {
  type Change,
  columnText,
  type Expression,
  enqueue,
  field,
  jsonKey,
  keyExpression,
  literal,
  op,
  type Source,
  utf8,
} from './sql-pieces.js';

const PADDED_TEXT = 'pg_catalog.bpchar';

/** All the ways in which one lookup depends on one table. */
export interface AutoWatch {
  pattern: string;
  dependencies: Dependency[];
}

type TextOf = (column: string) => Expression;

/**
 * A setting counts what the transaction has queued for the lookup, and is rolled back with it. Past the limit the
 * lookup is retired, once, and the rest of the transaction's changes cost nothing.
 */
export function autoStatement(
  { pattern, dependencies }: AutoWatch,
  change: Change,
  columnOf: (name: string) => Column,
  encoding: string,
): string {
  const selects = dependencies.map((dependency) => {
    const key = keyOf(pattern, dependency, (name) => columnText(columnOf(name)), encoding);
    // A key shows a change to its one column. With two, it may not: `a:` and `b`, or `a` and `:b`.
    const shownByKey = ({ name, type }: Column) =>
      namesValueItself(dependency) && dependency.sources.join('\0') === name && type !== PADDED_TEXT;
    const compared = dependency.columns?.map(columnOf).filter((column) => !shownByKey(column));
    return changedKeys(key, compared?.map(wholeText), change);
  });
  const counter = literal(`mcd.queued_${lookupId(pattern)}`);
  // The setting is missing at first, and empty in later transactions.
  return `counted := pg_catalog.concat('0', pg_catalog.current_setting(${counter}, true))::pg_catalog.int4;
  if counted${op('<=')}${MAX_KEYS_BY_NAME} then
    ${enqueue([...new Set(selects)], encoding)} limit ${MAX_KEYS_BY_NAME + 1};
    get diagnostics added = row_count;
    if found then
      queued := true;
      counted := pg_catalog.set_config(${counter}, (counted${op('+')}added)::pg_catalog.text, true);
      if counted${op('>')}${MAX_KEYS_BY_NAME} then ${retireStatement(pattern)}; end if;
    end if;
  end if`;
}

export function retireStatement(pattern: string): string {
  return `insert into mcd.outbox (key) values (${utf8(literal(retireKey(lookupId(pattern))), 'UTF8')})`;
}

const namesValueItself = ({ rule }: Dependency) => rule?.namesValue && !rule.query && !rule.prefixes;

/** A cast to text drops the spaces at the end of a `char`, which are part of a value. */
function wholeText(column: Column): Expression {
  if (column.type !== PADDED_TEXT || column.virtual) return columnText(column);
  return (row) => `pg_catalog.format('%L', ${field(row, column.name)}) collate pg_catalog."C"`;
}

function keyOf(pattern: string, dependency: Dependency, textOf: TextOf, encoding: string): Expression {
  const { rule, sources } = dependency;
  const id = lookupId(pattern);
  const retire = literal(retireKey(id));
  if (!rule) return () => retire;
  if (namesValueItself(dependency)) {
    const [first = '', ...rest] = parseKeyTemplate(pattern).literals;
    return keyExpression({ literals: [valueName(first), ...rest], names: sources }, textOf);
  }
  return jsonKey(changeKeyStart(id, rule), sources.map(textOf), retire, encoding);
}

/** A query's result depends only on how many rows have which values in the columns that it reads. */
function changedKeys(key: Expression, compared: Expression[] | undefined, change: Change): string {
  const [before, after] = change;
  const keysOf = ({ row, from }: Source) => `select distinct ${key(row)}${from}`;
  if (!after || !compared) return change.map(keysOf).join(' union ');
  const rows = ({ row, from }: Source, weight: number) =>
    `select ${weight}, ${[key, ...compared].map((text) => text(row)).join(', ')}${from}`;
  const names = ['k', ...compared.map((_, at) => `c${at}`)].join(', ');
  return `select distinct k from (${rows(before, 1)} union all ${rows(after, -1)}) versions (weight, ${names})
      group by ${names} having pg_catalog.sum(weight)${op('<>')}0`;
}
