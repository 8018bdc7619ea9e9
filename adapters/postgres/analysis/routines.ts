// What the functions in a query may depend on besides their arguments.
import type { Queryable } from '../connection/session.js';
import { nodesIn } from './node-tree.js';
import { FIRST_USER_OID, type QueryTree } from './query-tree.js';

const CLOCK_FUNCTIONS =
  /^(now|(clock|statement|transaction)_timestamp|timeofday|current_(date|time|timestamp)|localtime(stamp)?)$/;
const CLOCK_KEYWORDS = /\b(current_(date|time|timestamp)|localtime(stamp)?)\b/i;
/** These read the clock when they are taken as a date or a time, alone or in a range or an array. */
const CLOCK_LITERALS = /'([^']*[\d[({,"])?\s*(now|today|tomorrow|yesterday)\b[^']*'/i;
const TIME_TYPES = /^pg_catalog\._?(date|time|ts(tz)?(multi)?range)/;
/** Stable by PostgreSQL's word, yet they read tables, the catalog or the session. */
const PRYING_FUNCTIONS =
  /^(pg_(?!sleep|typeof|size_|input_)|has_|to_reg|lo_|txid_|inet_(client|server)|current_|session_user|system_user|getpgusername|enum_(range|first|last)|ts_(stat|rewrite)|format_type|row_security)|_to_xml|_description$/;
/** SQL and PL/pgSQL cannot read a table without one of these words. */
const READING_WORDS =
  /\b(from|table|execute|call|fetch|operator|show|current_(user|role|schema)|session_user)\b/i;
const HARMLESS_FROM =
  /\bdistinct +from\b|(?<!')\b(extract|substring|trim|overlay)\s*\([\w\s'.$^]*?\bfrom\b/gi;
/** SQLValueFunction.op: below this are CURRENT_DATE and its kin, and from it on CURRENT_USER and its kin. */
const FIRST_SESSION_VALUE = 9;

const COLUMNS = `
  select p.oid::int8::float8 as oid, format('%s.%I', pronamespace::regnamespace, proname) as name, proname as "bareName",
         p.oid < ${FIRST_USER_OID} as "builtIn", provolatile as volatility, lanname as language, pronargs as arguments, prokind as kind,
         pg_function_is_visible(p.oid) as visible,
         exists (select from pg_depend where (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')) as "inExtension",
         case when p.oid >= ${FIRST_USER_OID} and lanname in ('sql', 'plpgsql') then
           coalesce(nullif(prosrc, ''), substring(pg_get_functiondef(p.oid) from '\\n(?:RETURN|BEGIN ATOMIC).*')) end as source,
         case when p.oid >= ${FIRST_USER_OID} then pg_get_expr(proargdefaults, 0) end as defaults
  from pg_proc p join pg_language l on l.oid = prolang`;

/**
 * All that some SQL may call. It names functions, not overloads, so all of a name count. It calls others unnamed:
 * as a field of a row, through an operator, or by a cast, which may be implicit.
 */
const CALLED = `${COLUMNS}
  where proname = any ($1) or p.oid >= ${FIRST_USER_OID} and (
    proname = any ($2) and pronargs - pronargdefaults <= 1 and (select typtype from pg_type where oid = proargtypes[0]) in ('c', 'p')
    or not exists (select from pg_depend where (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')) and (
      p.oid in (select oprcode from pg_operator where strpos($3, oprname) > 0) or p.oid in (select castfunc from pg_cast)))`;
const NAME = String.raw`(?:"((?:[^"]|"")+)"|([\p{L}_][\p{L}\d_$]*))`;
const CALL = new RegExp(String.raw`${NAME}(?:\s|/\*.*?\*/|--[^\n]*\n)*\(`, 'gsu');
const FIELD = new RegExp(String.raw`\.\s*${NAME}`, 'gu');

interface Row {
  oid: number;
  name: string;
  bareName: string;
  builtIn: boolean;
  volatility: 'i' | 's' | 'v';
  arguments: number;
  language: string;
  visible: boolean;
  inExtension: boolean;
  source: string | null;
  /** The defaults of its arguments, which are put into a call only after it has been parsed. */
  defaults: string | null;
}

export interface RoutineInputs {
  /** The bare names of all that it may call, built in or not. */
  routineNames: string[];
  /** Those that users or extensions have made, also where only another of them makes the call. */
  userDefined: string[];
  /** Of those, the ones that a function's body may reach by a bare name, under this `search_path`. */
  calledByName: string[];
  /** Of those, the ones that may read tables. */
  opaque: string[];
  /** Built-in functions whose result can change with no write to a table. */
  unwatchable: string[];
  readsClock: boolean;
}

export async function findRoutineInputs(db: Queryable, tree: QueryTree, sql: string): Promise<RoutineInputs> {
  const nodes = [...nodesIn(tree.query)];
  const values = nodes.filter(({ type }) => type === 'SQLVALUEFUNCTION').map((node) => node.number('op'));
  const inputs: RoutineInputs = {
    routineNames: [],
    userDefined: [],
    calledByName: [],
    opaque: [],
    unwatchable: values.some((op) => op >= FIRST_SESSION_VALUE) ? ['current_user'] : [],
    readsClock: values.some((op) => op < FIRST_SESSION_VALUE) || hasClockLiteral(tree, sql),
  };
  const seen = new Set<number>();
  let rows = await db.query<Row>(`${COLUMNS} where p.oid = any ($1)`, [[...tree.routines.keys()]]);
  while (rows.length > 0) {
    for (const { oid } of rows) seen.add(oid);
    inputs.routineNames.push(...rows.map(({ bareName }) => bareName));
    const code = rows.flatMap((row) => classify(row, inputs)).join('\n');
    if (CLOCK_KEYWORDS.test(code) || CLOCK_LITERALS.test(code)) inputs.readsClock = true;
    const found = code ? await db.query<Row>(CALLED, [namesIn(code, CALL), namesIn(code, FIELD), code]) : [];
    inputs.calledByName.push(
      ...found
        .filter(({ builtIn, visible, name }) => !builtIn && visible && !code.includes(name))
        .map(({ name }) => name),
    );
    rows = found.filter(({ oid }) => !seen.has(oid));
  }
  const unique = (names: string[]) => [...new Set(names)].sort();
  return {
    ...inputs,
    userDefined: unique(inputs.userDefined),
    calledByName: unique(inputs.calledByName),
    routineNames: unique(inputs.routineNames),
    opaque: unique(inputs.opaque),
    unwatchable: unique(inputs.unwatchable),
  };
}

function hasClockLiteral({ types, relations }: QueryTree, sql: string): boolean {
  const texts = [sql, ...[...relations.values()].map(({ definition }) => definition ?? '')];
  return (
    [...types.values()].some((type) => TIME_TYPES.test(type)) &&
    texts.some((text) => CLOCK_LITERALS.test(text))
  );
}

function namesIn(code: string, pattern: RegExp): string[] {
  return [...code.matchAll(pattern)].map(
    ([, quoted, bare = '']) => quoted?.replaceAll('""', '"') ?? bare.toLowerCase(),
  );
}

/** Adds a function to `inputs`. Returns the SQL that a call of it runs, where that is known. */
function classify(row: Row, inputs: RoutineInputs): string[] {
  const { name, bareName, volatility, source } = row;
  if (row.builtIn) {
    if (CLOCK_FUNCTIONS.test(bareName) || (bareName === 'age' && row.arguments === 1))
      inputs.readsClock = true;
    else if (
      volatility !== 'i' &&
      !bareName.startsWith('pg_sleep') &&
      (volatility === 'v' || PRYING_FUNCTIONS.test(bareName))
    )
      inputs.unwatchable.push(bareName);
    return [];
  }
  inputs.userDefined.push(name);
  const defaults = row.defaults === null || row.inExtension ? [] : [row.defaults];
  // IMMUTABLE is only its author's word, which is good for an extension, and often given lightly in SQL.
  if (volatility === 'i' && (row.inExtension || row.language === 'c')) return defaults;
  if (source === null || READING_WORDS.test(source.replace(HARMLESS_FROM, ''))) inputs.opaque.push(name);
  return source === null ? defaults : [source, ...defaults];
}
