// Turns a lookup's query into the statement that is run for a miss.
import { createHash } from 'node:crypto';
import pg from 'pg';
import type { QueryHints } from '../../../src/lookups/source/source.js';
import { replaceParameter } from '../analysis/parameters.js';
import { describePrefixTable } from '../analysis/prefix-table.js';
import { EXECUTE_WITH_NULLS, USE_GENERIC_PLANS, uniqueName } from '../analysis/prepared.js';
import { typeName } from '../analysis/query-tree.js';
import { asSubquery, EXPIRES_AT } from '../analysis/subquery.js';
import { columnsOf } from '../connection/exchange.js';
import { isFault } from '../connection/faults.js';
import type { Queryable } from '../connection/session.js';
import { CANONICAL_STYLE, PLAIN_TYPES, textOf } from '../formats/key-style.js';
import { selectForNumber, selectPages } from './deck-queries.js';

/** memcached's default item size. */
const MAX_VALUE_BYTES = 1024 * 1024;
/** For all the pages or tenants that one query gives. */
const MAX_BULK_BYTES = 32 * 1024 * 1024;
/** In the planner's units, a few milliseconds. Above it, planning for each key costs little beside what it may save. */
const MAX_GENERIC_COST = 1000;
/**
 * The planner takes each series for 1,000 rows, and would compile the statement for every run. Nor does it know that a
 * prefix has few rows, so it would read a whole table of carriers for each.
 */
const FOR_DECKS = ['jit', 'enable_seqscan'].map((setting) => `set local ${setting} = off`);
/** `'now'` and its like are read when a statement is parsed, and would stand still in one that is kept. */
const CLOCK_LITERAL = /\b(now|today|tomorrow|yesterday)\b(?!\s*\()/i;

/** What the statement gives. After these comes each parameter's text, as its type would print it. */
export type Row = [
  value: string | null,
  size: string | null,
  expiresIn: string | null,
  trusted: 't' | 'f' | null,
  secondsInTransaction: string,
  matched: string | null,
  ...parameters: string[],
];

export interface Query extends Pick<QueryHints, 'watchesRows' | 'foldsCalls' | 'deck' | 'settings'> {
  sql: string;
}

export interface Statement {
  /** Changes with the text, the parameters' types, the plan and the catalog, so that no connection keeps an outdated one. Undefined if it must not be kept. */
  name: string | undefined;
  text: string;
  maxBytes: number;
  /** Those of the parameters. */
  types: string[];
  /** Whether the text of one of them depends on settings such as TimeZone. */
  styled: boolean;
  /** The commands that come before it, in its transaction. */
  prelude: string[];
  /** Gives just the parameters' texts, as a trigger would format them. Undefined if there are none. */
  spelling?: Statement;
}

/** To be called in a transaction that is then rolled back. `isTrusted` is SQL for whether an answer may be cached. */
export async function describe(
  db: pg.PoolClient,
  query: Query,
  isTrusted: string,
  catalogState = '',
): Promise<Statement> {
  const { watchesRows, foldsCalls, deck } = query;
  const sql = deck?.asks === 'tenants' ? (deck.plan?.tenants ?? '') : query.sql;
  const rows = asSubquery(sql);
  const name = uniqueName();
  await db.query(`prepare ${name} as select from ${rows}`);
  const { rows: parameters } = await db.query<{
    type: string;
    oid: number;
    baseType: string;
    plain: boolean;
  }>(
    `select format_type(type, -1) as type, type::oid as oid, ${typeName('type')} as "baseType", type = any (${PLAIN_TYPES}) as plain
     from pg_prepared_statements, unnest(parameter_types) with ordinality p (type, n) where name = $1 order by n`,
    [name],
  );
  await db.query(`deallocate ${name}`);
  const names = await columnsOf(db, `select * from ${rows}`);
  let first = `select *, null::text from (${selectValue(rows, names)}) found`;
  if (deck && deck.asks !== 'tenants') {
    first = (deck.asks === 'number' ? selectForNumber : selectPages)({
      table: deck.plan ?? (await describePrefixTable(asQueryable(db), deck.longestPrefix)),
      types: parameters.map(({ type }) => type),
      selectValue: (last) => selectValue(asSubquery(replaceParameter(sql, parameters.length, last)), names),
    });
    parameters.splice(-1, 1, { type: 'text', oid: 0, baseType: 'pg_catalog.text', plain: true });
  }
  const types = parameters.map(({ type }) => type);
  const maxBytes = deck && deck.asks !== 'number' ? MAX_BULK_BYTES : MAX_VALUE_BYTES;
  // A hand-written watch builds its keys with a cast, which may be the user's own.
  const texts = parameters.map(({ type, baseType }, at) =>
    watchesRows ? textOf(`$${at + 1}::${type}`, baseType) : `$${at + 1}::${type}::text`,
  );

  const columns = [
    `case when octet_length(v) <= ${maxBytes} then v end, octet_length(v), expires_in, ${isTrusted}`,
    `date_part('epoch', clock_timestamp() - now()), matched`,
    ...texts,
  ];
  const text = `select ${columns.join(', ')} from (select) always
    left join (${first} limit 1) first (v, expires_in, matched) on true`;
  const plan = await genericPlan(db, name, text);
  const costs = [...plan.matchAll(/\(cost=[\d.]+\.\.([\d.]+)/g)].map(([, cost]) => Number(cost));
  // A LIMIT hides the cost of a scan that finds nothing, so every step counts. A deck's prefixes are known to no plan.
  const isGeneric = deck || (costs.length > 0 && costs.every((cost) => cost < MAX_GENERIC_COST));
  const nameFor = (...parts: string[]) =>
    `mcd_${createHash('sha256')
      .update(JSON.stringify([...parts, catalogState, parameters]))
      .digest('hex')
      .slice(0, 24)}`;
  const common = { types, maxBytes, styled: parameters.some(({ plain }) => !plain) };
  const spellingText = `select null, null, null, null, 0, null, ${texts.join(', ')}`;
  return {
    ...common,
    name: CLOCK_LITERAL.test(sql) ? undefined : nameFor(text, plan.replace(/\(cost=.*/g, '')),
    text,
    // A kept plan holds what an IMMUTABLE function once gave, and so may the plans inside other functions.
    prelude: [
      `set local plan_cache_mode = force_${isGeneric ? 'generic' : 'custom'}_plan`,
      ...(deck ? FOR_DECKS : []),
      ...(foldsCalls ? ['discard plans'] : []),
    ],
    spelling:
      types.length > 0
        ? {
            ...common,
            name: nameFor(spellingText),
            text: spellingText,
            prelude: CANONICAL_STYLE.map((setting) => `set local ${setting}`),
          }
        : undefined,
  };
}

const asQueryable = (db: pg.PoolClient): Queryable => ({
  query: async (text, values) => (await db.query(text, values)).rows,
});

/** Empty if there is none to be had. The statement itself will then say why. */
async function genericPlan(db: pg.PoolClient, name: string, text: string): Promise<string> {
  await db.query(`${USE_GENERIC_PLANS}; savepoint planning; prepare ${name} as ${text}`);
  const [{ command }] = (await db.query(EXECUTE_WITH_NULLS, [name])).rows;
  const plan = await db.query<{ 'QUERY PLAN': string }>(`explain ${command}`).then(
    ({ rows }) => rows.map((row) => row['QUERY PLAN']).join('\n'),
    (error) =>
      error instanceof pg.DatabaseError && !isFault(error, 'lock timeout') ? '' : Promise.reject(error),
  );
  // A prepared statement outlives its transaction.
  await db.query(`rollback to savepoint planning; deallocate ${name}`);
  return plan;
}

/** The value's text, and the seconds that it has left. */
function selectValue(rows: string, names: string[]): string {
  const end = names.indexOf(EXPIRES_AT);
  if (end < 0 && names.length !== 1) return `select row_to_json(q.*)::text, null::float8 from ${rows}`;
  const columns = names.flatMap((name, at) =>
    at === end ? [] : [`q.c${at} as ${pg.escapeIdentifier(name)}`],
  );
  const value =
    columns.length === 1
      ? `q.c${end === 0 ? 1 : 0}::text`
      : `(select row_to_json(kept.*)::text from (select ${columns.join(', ')}) kept)`;
  const left = `coalesce(date_part('epoch', q.c${end}::timestamptz), 'Infinity') - date_part('epoch', clock_timestamp())`;
  return `select ${value}, ${end < 0 ? 'null::float8' : left} from ${rows} (${names.map((_, at) => `c${at}`).join(', ')})`;
}
