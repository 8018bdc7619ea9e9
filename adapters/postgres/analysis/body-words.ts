// Reads a function's body by its words, where PostgreSQL gives no tree: in PL/pgSQL, and with polymorphic arguments.
// It errs towards finding too much.
import type { Queryable } from '../connection/session.js';
import { isClockText } from './clock.js';
import type { CatalogObject } from './meaning.js';
import { FIRST_USER_OID } from './query-tree.js';

const CLOCK_KEYWORDS = /\b(current_(date|time|timestamp)|localtime(stamp)?)\b/i;
/** No table can be read without one of these words. */
const READING_WORDS =
  /\b(from|table|execute|call|fetch|operator|show|current_(user|role|schema)|session_user)\b/i;
const HARMLESS_FROM =
  /\bdistinct +from\b|(?<!')\b(extract|substring|trim|overlay)\s*\([\w\s'.$^]*?\bfrom\b/gi;

const NAME = String.raw`(?:"((?:[^"]|"")+)"|([\p{L}_][\p{L}\d_$]*))`;
const GAP = String.raw`(?:\s|/\*.*?\*/|--[^\n]*\n)*`;
const WORD = new RegExp(NAME, 'gu');
const CALL = new RegExp(String.raw`${NAME}${GAP}\(`, 'gsu');
const FIELD = new RegExp(String.raw`\.\s*${NAME}`, 'gu');
const FROM_ITEM = new RegExp(
  String.raw`(?<=(?:\b(?:from|join|table|only)\b|[,(])${GAP}(?:(?:"[^"]+"|[\p{L}\d_$]+)\s*\.\s*)?)(?<![\p{L}\d_$])${NAME}`,
  'gisu',
);
const QUOTED = /'[^']*(?=')/g;

/** A schema counts if it is searched, or if the function names it. */
const inReach = (schema: string) =>
  `${schema} in (select oid from pg_namespace where nspname = any (current_schemas(true) || $5::name[]))`;

/**
 * A body names functions, not overloads, so all of a name count. It calls others unnamed: as a field of a row, through
 * an operator, or by a cast, which may be implicit.
 */
const NAMED = `
  select 'pg_proc' as catalog, oid::int8::float8, ${inReach('pronamespace')} as "inReach", null as kind, null as name from pg_proc p
  where proname = any ($1) or oid >= ${FIRST_USER_OID} and (
    proname = any ($2) and pronargs - pronargdefaults <= 1 and (select typtype from pg_type where oid = proargtypes[0]) in ('c', 'p')
    or not exists (select from pg_depend where (classid, objid, deptype) = ('pg_proc'::regclass, p.oid, 'e')) and (
      oid in (select oprcode from pg_operator where strpos($3, oprname) > 0) or oid in (select castfunc from pg_cast)))
  union all select 'pg_operator', oid::int8, true, null, null from pg_operator
  where strpos($3, oprname) > 0 and oid >= ${FIRST_USER_OID} and ${inReach('oprnamespace')}
  union all select 'pg_type', oid::int8, true, null, null from pg_type t
  where typname = any ($4) and oid >= ${FIRST_USER_OID} and ${inReach('typnamespace')}
  union all select 'pg_class', oid::int8, true, relkind::text, format('%s.%I', relnamespace::regnamespace, relname) from pg_class
  where relname = any ($6) and relkind in ('r', 'p', 'v', 'm', 'f') and relpersistence <> 't'
    and (pg_table_is_visible(oid) or relnamespace in (select oid from pg_namespace where nspname = any ($5)))`;

interface Named {
  catalog: string;
  oid: number;
  inReach: boolean;
  kind: string;
  name: string;
}

export interface BodyWords {
  mayRead: boolean;
  readsClock: boolean;
  /** The functions that it may call. */
  calls: number[];
  /** The bare names that it calls, also those that nothing has yet. */
  callNames: string[];
  relations: { name: string; kind: string }[];
  /** All that its names may resolve to. */
  objects: CatalogObject[];
}

function namesIn(code: string, pattern: RegExp): string[] {
  const names = [...code.matchAll(pattern)].map(
    ([, quoted, bare = '']) => quoted?.replaceAll('""', '"') ?? bare.toLowerCase(),
  );
  return [...new Set(names)];
}

const wordsIn = (code: string) => namesIn(code, WORD);

/** Whether `code` calls a function of this name, in whichever schema. */
export function callsByName(code: string, qualified: string): boolean {
  return namesIn(code, CALL).includes(wordsIn(qualified).at(-1) ?? '');
}

/** `path` is the function's own `search_path`, if it sets one. */
export async function readBodyWords(db: Queryable, code: string, path: string | null): Promise<BodyWords> {
  const mayRead = READING_WORDS.test(code.replace(HARMLESS_FROM, ''));
  const [words, callNames] = [wordsIn(code), namesIn(code, CALL)];
  const named = await db.query<Named>(NAMED, [
    callNames,
    namesIn(code, FIELD),
    code,
    words,
    [...words, ...wordsIn(path ?? '')],
    mayRead ? namesIn(code, FROM_ITEM) : [],
  ]);
  const of = (wanted: string) => named.filter(({ catalog }) => catalog === wanted);
  return {
    mayRead,
    readsClock: CLOCK_KEYWORDS.test(code) || (code.match(QUOTED) ?? []).some(isClockText),
    calls: of('pg_proc').map(({ oid }) => oid),
    callNames,
    relations: of('pg_class'),
    objects: named
      .filter(({ oid, inReach }) => inReach && oid >= FIRST_USER_OID)
      .map(({ catalog, oid }) => [catalog, oid]),
  };
}
