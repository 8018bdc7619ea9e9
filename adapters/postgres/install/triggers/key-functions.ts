// Writes the trigger functions that queue keys, for one table's hand-written watches and refreshes.
import pg from 'pg';
import { parseKeyTemplate } from '../../../../src/common/key-template.js';
import type { Watch } from '../../../../src/config/schema.js';
import type { Source as RefreshSource } from '../../../../src/refresh/targets.js';
import { patternsOf } from '../../../../src/trust/key-patterns.js';
import { type Column, findColumn, type Table } from '../../analysis/tables.js';
import { CANONICAL_STYLE, mayHaveOwnCasts } from '../../formats/key-style.js';
import { distrustCall } from '../../trust/distrust.js';
import { oneRow } from './one-row.js';
import { refreshAllStatement, refreshStatement } from './refresh-statements.js';
import {
  type Change,
  columnText,
  type Expression,
  field,
  literal,
  op,
  rowsOf,
  type Source,
  type TriggerFunction,
  type TriggerKind,
  utf8,
  WAKE_INVALIDATOR,
} from './sql-pieces.js';
import { watchStatement } from './watch-statements.js';

const THIS_TABLE = `(pg_catalog.pg_identify_object('pg_catalog.pg_class'::pg_catalog.regclass, tg_relid, 0)).identity`;

const UNSEEN_ROWS = 'a table was truncated, and not all of its rows could be read';

const DROPPED = 'undefined_table or undefined_column or undefined_function or undefined_object';

export interface TableWatches {
  table: Table;
  watches: Watch[];
  refreshes: RefreshSource[];
}

// Named fields are looked up as the trigger runs. `old.*` would go by position, and miss a rename.
const OLD: Source = { row: 'old', from: '' };
const NEW: Source = { row: 'new', from: '' };
const [OLD_ROWS, NEW_ROWS] = [rowsOf('old_rows'), rowsOf('new_rows')];

/** Also gives the columns that the functions name. */
export function keyFunctions(
  { table, watches, refreshes }: TableWatches,
  encoding: string,
): { functions: Record<TriggerKind, TriggerFunction>; columns: string[] } {
  const used = new Set<Column>();
  const use = (written: string) => {
    const column = findColumn(table, written);
    used.add(column);
    return column;
  };
  const textOf = (written: string) => columnText(use(written));
  const inKeys = [
    ...watches.flatMap(({ keys }) => keys.flatMap((key) => parseKeyTemplate(key).names)),
    ...refreshes.flatMap(({ keyColumns }) => keyColumns),
  ];
  const casts = inKeys.filter((name) => mayHaveOwnCasts(findColumn(table, name).baseType)).map(textOf);
  const byHand = (change: Change) =>
    watches.length > 0 ? [watchStatement(watches, change, textOf, encoding)] : [];
  const refreshing = (change: Change, sources = refreshes) =>
    sources.length > 0 ? [refreshStatement(sources, change, textOf, encoding)] : [];
  const refreshingAll = refreshes.map(refreshAllStatement);
  const givingUp = (reason: string) =>
    [
      ...(watches.length > 0 ? [sweepStatement(reason, watches)] : []),
      ...refreshingAll,
      'queued := true',
    ].join(';\n  ');
  const queue = (change: Change) => {
    const queueing = [
      ...byHand(change).map((statement) => `${statement};\n  queued := found`),
      ...refreshing(change).map((statement) => `${statement};\n  queued := queued or found`),
    ].join(';\n  ');
    if (!queueing) return 'null';
    const statements =
      casts.length > 0
        ? unlessCastFails(casts, change, queueing, givingUp("a key column's cast to text failed"))
        : queueing;
    if (![...used].some(({ virtual }) => virtual)) return statements;
    // PostgreSQL computes a virtual column only for a query that reads it, so it may well fail for some rows.
    return `begin ${statements};
  exception when data_exception then ${givingUp('a virtual column could not be computed')};
  end`;
  };

  // An update names every column that any of the statements does.
  const onUpdate = queue([OLD, NEW]);
  const columns = [...new Set([...used].flatMap(({ name, virtual }) => [name, ...(virtual?.inputs ?? [])]))];
  // Read first, and fails if a column has been dropped. PostgreSQL would take `r.name` for a call of anybody's `name(r)`.
  const checked = ({ row, from }: Source): Source => ({
    row,
    from: ` from (select ${columns.map(pg.escapeIdentifier).join(', ')}${from}) ${row}`,
  });
  const probeOf = (source: Source) => `${checked(source).from} where false`;
  // The text of other types may depend on settings, and their casts may be anybody's code.
  const settings = [...used].some(({ styled }) => styled)
    ? ['search_path = pg_catalog, pg_temp', ...CANONICAL_STYLE]
    : [];

  // A session's plan fails once a column has another type. Naming the types in the body makes `install` renew it.
  const types = [...used].map(({ type }) => type);
  const body = (probe: string, statements: string, variables: string[] = []) =>
    functionBody({ types, encoding, probe, refreshingAll, statements, variables });
  // The one-row path saves nothing where there are SET clauses or refreshes.
  const hasOneRowPath = watches.length > 0 && settings.length === 0 && refreshingAll.length === 0;
  const perStatement = (change: Change): TriggerFunction => {
    const statements = byHand(change);
    const short =
      hasOneRowPath && oneRow(watches, change.map(checked) as Change, queue(change), textOf, encoding);
    if (short)
      return {
        body: body(short.read, short.queue, short.variables),
        statements,
        settings,
      };
    return {
      body: body(`perform${probeOf(change[0])}`, queue(change)),
      statements,
      // A session keeps the plan of its first statement. After a bulk write, it would compile that anew for every row.
      settings: [...settings, 'jit = off'],
    };
  };

  const perRow = `if tg_op${op('=')}'UPDATE' then ${onUpdate};
  elsif tg_op${op('=')}'INSERT' then ${queue([NEW])};
  else ${queue([OLD])};
  end if`;

  const retyped = table.columns
    .filter(({ name }) => columns.includes(name))
    .map(
      ({ name, type }) =>
        `pg_catalog.pg_typeof(${field('new', name)})::pg_catalog.oid${op('<>')}${pg.escapeLiteral(type)}::pg_catalog.regtype::pg_catalog.oid`,
    );

  const truncating = byHand([rowsOf('\0')]).map(onThisTable);
  const forEveryRow = (statement: string, fallback: string) =>
    unlessRowsAreHidden(`${onThisTable(`select${probeOf(rowsOf('\0'))}`)};\n    ${statement}`, fallback);
  const onTruncate = [
    ...truncating.map((statement) => forEveryRow(statement, sweepStatement(UNSEEN_ROWS, watches))),
    ...refreshes.map((source) => {
      const [byObject] = source.keyColumns.length > 0 ? refreshing([rowsOf('\0')], [source]) : [];
      return byObject
        ? forEveryRow(onThisTable(byObject), refreshAllStatement(source))
        : refreshAllStatement(source);
    }),
    'queued := true',
  ];

  const functions = {
    insert: perStatement([NEW_ROWS]),
    update: perStatement([OLD_ROWS, NEW_ROWS]),
    delete: perStatement([OLD_ROWS]),
    row: {
      body: body(`if ${retyped.join(' or ') || 'false'} then raise datatype_mismatch; end if`, perRow),
      statements: byHand([OLD, NEW]),
      settings,
    },
    truncate: {
      body: body('null', onTruncate.join(';\n  ')),
      statements: truncating,
      settings: [...settings, 'row_security = off'],
    },
  };
  return { functions, columns };
}

/** If it fails for want of an object, the readers are passing the cache over already. */
function sweepStatement(reason: string, watches: Watch[]): string {
  return `begin perform ${distrustCall({ scope: 'patterns', patterns: patternsOf({ watch: watches }) }, reason)};
    exception when ${DROPPED} then null; end`;
}

/** Tries the casts first, in a block that writes nothing and so uses up no subtransaction id. */
function unlessCastFails(casts: Expression[], change: Change, statements: string, fallback: string): string {
  const tries = change.map(
    ({ row, from }) => `perform ${casts.map((cast) => `pg_catalog.count(${cast(row)})`).join(', ')}${from}`,
  );
  return `begin ${tries.join('; ')};
  exception when others then ${fallback};
  end;
  if not queued then ${statements};
  end if`;
}

/** TRUNCATE also removes rows that a query cannot see, under row security or an old snapshot. Those take `fallback`. */
function unlessRowsAreHidden(statement: string, fallback: string): string {
  return `begin
    ${statement};
    if pg_catalog.current_setting('transaction_isolation')${op('<>')}'read committed' then ${fallback}; end if;
  exception when others then ${fallback};
  end`;
}

/** The table, which stands as a NUL in `sql`, is named only when the trigger runs: it may be a partition, or renamed. */
function onThisTable(sql: string): string {
  return `execute ${sql
    .split('\0')
    .map(literal)
    .join(`${op('||')}${THIS_TABLE}${op('||')}`)}`;
}

interface Body {
  types: string[];
  encoding: string;
  /** Fails if the table no longer fits the statements. */
  probe: string;
  refreshingAll: string[];
  statements: string;
  variables: string[];
}

/** The probes stand apart because a block that both catches errors and writes would use up a subtransaction id. */
function functionBody({ types, encoding, probe, refreshingAll, statements, variables }: Body): string {
  // Fails if a schema tool has dropped what queueing needs, and otherwise keeps the outbox from being dropped.
  const outboxProbe = `perform 'mcd.outbox_id_seq'::pg_catalog.regclass, ${utf8("''", encoding)} from mcd.outbox where false`;
  const ifUnfit =
    refreshingAll.length > 0
      ? [`begin ${outboxProbe}; exception when ${DROPPED} then return null; end`, ...refreshingAll]
      : [];
  return `
-- Generated by "mcdbridge install", for columns of the types ${JSON.stringify(types)}.
#variable_conflict use_column
declare
  queued pg_catalog.bool := false;
  ${['ignored pg_catalog.text', ...variables].join(';\n  ')};
begin
  -- After a migration that this does not fit, the write goes ahead. The broken seal keeps readers off the cache.
  begin ${probe};
    ${outboxProbe};
  exception when ${DROPPED} or invalid_schema_name or datatype_mismatch or insufficient_privilege then
    ${[...ifUnfit, 'return null'].join(';\n    ')};
  end;
  ${statements};
  if not queued then return null; end if;
  ${WAKE_INVALIDATOR}
  return null;
end
`;
}
