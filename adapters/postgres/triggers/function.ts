// Writes the trigger functions of one watched table.
//
// They run as their owner, yet most have no `SET search_path`, which would cost a single-row write about a tenth
// of its speed. Instead every function, operator, type and collation in them is qualified. Keep it that way.
import pg from 'pg';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Watch } from '../../../src/config/schema.js';
import { LOCKS, WAKE_CHANNEL } from '../connect.js';
import { CANONICAL_STYLE } from '../key-style.js';
import { type Column, findColumn, type Table } from './catalog.js';

const CONCAT = ' operator(pg_catalog.||) ';
const EQUALS = 'operator(pg_catalog.=)';
const PG_CLASS = `'pg_catalog.pg_class'::pg_catalog.regclass`;

/** The first three are statement triggers. */
export type TriggerKind = 'insert' | 'update' | 'delete' | 'row' | 'truncate';

export interface TriggerFunction {
  body: string;
  /** The part of the body that queues the keys. */
  statement: string;
  /** `name = value`, for `SET` clauses. */
  settings: string[];
}

/** SQL for a text, given the name of the row that it is taken from. */
type Expression = (row: string) => string;

interface Rule {
  keys: Expression[];
  /** What must change for an update to count, besides the key. Undefined if every update counts. */
  compared: Expression[] | undefined;
}

/** Where rows come from: a table, or one of a row trigger's two records. */
interface Source {
  row: string;
  from: string;
}

const rowsOf = (table: string): Source => ({ row: 'r', from: ` from ${table} r` });
// Named fields are looked up as the trigger runs. `old.*` would go by position, and miss a rename.
const OLD: Source = { row: 'old', from: '' };
const NEW: Source = { row: 'new', from: '' };

export function triggerFunctions(
  table: Table,
  watches: Watch[],
  encoding: string,
): { functions: Record<TriggerKind, TriggerFunction>; columns: string[] } {
  const used = new Set<Column>();
  const textOf = (written: string) => {
    const column = findColumn(table, written);
    used.add(column);
    return columnText(column);
  };
  const rules = watches.map(({ keys, columns }) => ({
    keys: keys.map((key) => keyExpression(key, textOf)),
    compared: columns?.map(textOf),
  }));
  const keyBytes = encoding === 'UTF8' ? `pg_catalog.convert_to(k, 'UTF8')` : 'mcd.utf8(k)';
  // `offset 0` keeps the last condition out of the selects, where each key would be worked out twice.
  const enqueue = (selects: string[]) => `insert into mcd.outbox (key) select ${keyBytes} from (
    ${selects.join('\n    union ')} offset 0
  ) keys (k) where k operator(pg_catalog.<>) ''`;

  // The text of other types may depend on settings, and their casts may be anybody's code.
  const settings = [...used].some(({ styled }) => styled)
    ? ['search_path = pg_catalog, pg_temp', ...CANONICAL_STYLE]
    : [];
  const columns = [...new Set([...used].flatMap(({ name, virtual }) => [name, ...(virtual?.inputs ?? [])]))];
  const fields = (row: string) => columns.map((name) => `${row}.${pg.escapeIdentifier(name)}`).join(', ');
  const triggerFunction = (
    probe: string,
    statement: string,
    moreSettings: string[] = [],
    queuedAnything = 'found',
  ) => ({
    body: body(probe, statement, queuedAnything),
    statement,
    settings: [...settings, ...moreSettings],
  });
  // A session keeps the plan of its first statement. After a bulk write, it would compile that anew for every row.
  const perStatement = (rows: string, selects: string[]) =>
    triggerFunction(`perform ${fields('r')} from ${rows} r where false`, enqueue(selects), ['jit = off']);

  // A session's plan fails once a column has another type. Naming the types here makes `install` renew it.
  const row = `-- Column types: ${[...used].map(({ typeId }) => typeId).join(' ')}
  if tg_op ${EQUALS} 'UPDATE' then ${enqueue(changedKeys(rules, OLD, NEW))};
  elsif tg_op ${EQUALS} 'INSERT' then ${enqueue(allKeys(rules, NEW))};
  else ${enqueue(allKeys(rules, OLD))};
  end if`;

  // The table is named only when the trigger runs, since it may be a partition, or have been renamed.
  const onThisTable = (sql: (table: string) => string) =>
    `execute ${sql('\0')
      .split('\0')
      .map(literal)
      .join(`${CONCAT}(pg_catalog.pg_identify_object(${PG_CLASS}, tg_relid, 0)).identity${CONCAT}`)}`;

  const functions = {
    insert: perStatement('new_rows', allKeys(rules, rowsOf('new_rows'))),
    update: perStatement('new_rows', changedKeys(rules, rowsOf('old_rows'), rowsOf('new_rows'))),
    delete: perStatement('old_rows', allKeys(rules, rowsOf('old_rows'))),
    row: triggerFunction(`perform ${fields('new')}`, row),
    truncate: triggerFunction(
      onThisTable((table) => `select ${fields('r')} from ${table} r where false`),
      onThisTable((table) => enqueue(allKeys(rules, rowsOf(table)))),
      [],
      'true',
    ),
  };
  return { functions, columns };
}

/** A query for the keys of all rows of a table, as a column `key`. */
export function selectKeys(table: Table, { keys }: Watch): string {
  const textOf = (written: string) => columnText(findColumn(table, written));
  return keys
    .map((key) => `select ${keyExpression(key, textOf)('r')} as key from ${table.name} r`)
    .join(' union all ');
}

// Bytes decide what is equal, not a case-insensitive collation.
function columnText({ name, virtual }: Column): Expression {
  const field = (row: string, column: string) => `${row}.${pg.escapeIdentifier(column)}`;
  const value = (row: string) =>
    virtual
      ? `(select (${virtual.expression})::${virtual.type} from (select ${virtual.inputs.map((input) => field(row, input)).join(', ')}) inputs)`
      : field(row, name);
  return (row) => `${value(row)}::pg_catalog.text collate pg_catalog."C"`;
}

const literal = (text: string) => `${pg.escapeLiteral(text).trim()}::pg_catalog.text`;

/** NULL if any of its columns is, and such a row has no key. */
function keyExpression(template: string, textOf: (column: string) => Expression): Expression {
  const { literals, names } = parseKeyTemplate(template);
  const parts = literals.flatMap((text, at): Expression[] => {
    const name = names[at];
    return [...(text ? [() => literal(text)] : []), ...(name ? [textOf(name)] : [])];
  });
  return (row) => parts.map((part) => part(row)).join(CONCAT);
}

function allKeys(rules: Rule[], { row, from }: Source): string[] {
  return rules.flatMap(({ keys }) => keys.map((key) => `select distinct ${key(row)}${from}`));
}

/**
 * What is in only one of the two sources has changed. Transition tables list old and new rows in the same order, so
 * numbering them also catches two rows of one key that trade their values.
 */
function changedKeys(rules: Rule[], before: Source, after: Source): string[] {
  return rules.flatMap(({ keys, compared }) =>
    keys.flatMap((key) => {
      const fields = compared ? [key, ...compared, () => 'pg_catalog.row_number() over ()'] : [key];
      const select = ({ row, from }: Source) =>
        `select ${fields.map((field) => field(row)).join(', ')}${from}`;
      const [old, current] = [select(before), select(after)];
      if (!compared) return [old, current];
      const differences = [`${old} except ${current}`, `${current} except ${old}`];
      return differences.map((difference) => `select k from (${difference}) changed (k)`);
    }),
  );
}

/** The probe stands apart because a block that both catches errors and writes would use up a subtransaction id. */
function body(probe: string, statement: string, queuedAnything: string): string {
  return `
-- Generated by "mcdbridge install" from the watch section of its config.
begin
  -- After a migration that this does not fit, the write goes ahead. The broken seal keeps readers off the cache.
  begin ${probe};
  exception when undefined_column or datatype_mismatch or insufficient_privilege then return null;
  end;
  ${statement};
  -- Wakes the invalidator only if it sleeps; see mcd.enqueue.
  if ${queuedAnything} and not pg_catalog.pg_try_advisory_xact_lock_shared(${LOCKS.idle}) then
    perform pg_catalog.pg_notify('${WAKE_CHANNEL}', '');
  end if;
  return null;
end
`;
}
