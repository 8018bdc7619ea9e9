// Wraps the query of a lookup with `longestPrefix`. Each wrapper is one statement, and so sees one moment.
// Every name that the query can see starts with `mcd_`, since an outer column wins over the query's own table alias.
import { MAX_PREFIX_LENGTH } from '../../../src/formats/deck-names.js';
import type { PrefixTable } from '../../../src/formats/reader-plan.js';
import { MAX_PAGE_PREFIXES } from '../../../src/lookups/source/source.js';

/** What fits a bigint whatever its digits. */
const NUMERIC_PREFIX = `'^(0|[1-9][0-9]{0,17})$'`;

export interface DeckQuery {
  table: PrefixTable;
  /** Those of the lookup's parameters. The last is a prefix, or an array of them. */
  types: string[];
  /** Selects the value and the seconds that it has left, with an expression as the last parameter. */
  selectValue(last: string): string;
}

/** For the number that is the last parameter. Gives the value, and the text of the parameter that found it. */
export function selectForNumber(deck: DeckQuery): string {
  const { types } = deck;
  const number = `$${types.length}::text`;
  // A lateral join keeps the order of the prefixes, so the first with a value is the longest.
  const tried = takesAll(deck)
    ? `select array(${prefixesOf(deck, number)})`
    : prefixesOf(deck, number, 'desc');
  return `select v, null::float8, mcd_argument::text
    from (${tried} offset 0) mcd_tried (mcd_argument), lateral (${valueFor(deck)}) first (v)
    where v is not null ${takesAll(deck) ? 'and cardinality(mcd_argument) > 0' : ''}`;
}

/** The last parameter is the JSON of some `StemQuestion`s, and the value that of their `StemAnswer`s. */
export function selectPages(deck: DeckQuery): string {
  const { types, table } = deck;
  const above = prefixesOf(deck, 'mcd_stem');
  const argument = takesAll(deck)
    ? 'array(select shorter from unnest(mcd_known) shorter where starts_with(mcd_prefix, shorter))'
    : 'mcd_prefix';
  // With all of a number's prefixes at hand, only the longest above the stem needs an answer.
  const answered = takesAll(deck) ? 'mcd_known[cardinality(mcd_above):]' : 'mcd_known';
  const next = `substr(${textOf(deck)}, length(mcd_stem) + 1, 1)`;
  const others = table.numeric
    ? `'{}'::text[]`
    : `case when mcd_lists_others then array(
         select distinct ${next} from ${rowsUnder(deck)} and strpos('0123456789', ${next}) = 0) end`;
  const isCrowded = 'cardinality(mcd_longer) > mcd_most';
  return `select json_agg(json_build_array(mcd_crowded, case when mcd_crowded then ${others} end, (
      select json_agg(json_build_array(mcd_prefix, v, expires_in))
      from (select mcd_prefix, ${argument} from unnest(${answered}) mcd_prefix offset 0) mcd_row (mcd_prefix, mcd_argument)
      left join lateral (${valueFor(deck)}) first (v, expires_in) on true)) order by mcd_place)::text, null::float8, null::text
    from rows from (json_to_recordset($${types.length}::text::json) as (stem text, most int, "listsOthers" bool))
      with ordinality mcd_question (mcd_stem, mcd_most, mcd_lists_others, mcd_place),
    lateral (${selectBounds(deck)} offset 0) mcd_bounds (mcd_low, mcd_high),
    lateral (select array(${above}), array(${selectLonger(deck)} limit mcd_most + 1) offset 0) mcd_found (mcd_above, mcd_longer),
    lateral (select ${isCrowded}, case when ${isCrowded} then mcd_above else mcd_above || mcd_longer end offset 0)
      mcd_page (mcd_crowded, mcd_known)`;
}

const takesAll = ({ types }: DeckQuery) => types.at(-1)?.endsWith('[]');

const valueFor = ({ selectValue, types }: DeckQuery) =>
  `${selectValue(`mcd_argument::${types.at(-1)}`)} limit 1`;

const columnOf = ({ table }: DeckQuery) => `mcd_deck.${table.column}`;
const textOf = (deck: DeckQuery) => `${columnOf(deck)}${deck.table.numeric ? '::int8' : ''}::text`;
const typed = ({ table }: DeckQuery, text: string) => (table.padded ? `${text}::bpchar` : text);

/** A FROM and the start of a WHERE, for the rows of the key's tenant. */
function rowsOf({ table, types }: DeckQuery): string {
  const filters = table.filters.map(
    ({ term, parameter }) => `${term} = $${parameter + 1}::${types[parameter]}`,
  );
  return `${table.name} mcd_deck where ${['true', ...filters].join(' and ')}`;
}

/** Those of a text's prefixes that the table has, shortest first. */
function prefixesOf(deck: DeckQuery, text: string, order = ''): string {
  const prefix = `left(${text}, mcd_length)`;
  const wanted = deck.table.numeric
    ? `case when ${prefix} ~ ${NUMERIC_PREFIX} then ${prefix}::int8 end`
    : typed(deck, prefix);
  const all = `select ${wanted} from generate_series(0, least(length(${text}), ${MAX_PREFIX_LENGTH})) mcd_length`;
  return `select ${textOf(deck)} from (
    select distinct ${columnOf(deck)} from ${rowsOf(deck)} and ${columnOf(deck)} = any (array(${all})) order by 1 ${order}) mcd_deck`;
}

/**
 * Every collation but a numeric one sorts digits in their order. So the texts that start with `49#3x` lie between
 * `49#3` and `49#4`, and an ordinary index finds them.
 */
function selectBounds(deck: DeckQuery): string {
  if (deck.table.numeric || !deck.table.sortsByDigit) return 'select null, null';
  const upToLast = (digits: string) => `substring(mcd_stem from '^.*[${digits}]')`;
  const high = `left(${upToLast('0-8')}, -1) || translate(right(${upToLast('0-8')}, 1), '012345678', '123456789')`;
  return `select coalesce(${upToLast('0-9')}, ''), coalesce(${high}, (select max(${columnOf(deck)})::text from ${rowsOf(deck)}))`;
}

/** A FROM and a WHERE, for the rows whose text starts with the stem. */
function rowsUnder(deck: DeckQuery): string {
  const range = `and ${columnOf(deck)} between ${typed(deck, 'mcd_low')} and ${typed(deck, 'mcd_high')}`;
  return `${rowsOf(deck)} ${deck.table.sortsByDigit ? range : ''} and starts_with(${textOf(deck)}, mcd_stem)`;
}

/** A prefix comes after those that it starts with. The constant limit makes the planner read the index in order. */
function selectLonger(deck: DeckQuery): string {
  const first = (rows: string) =>
    `(select distinct ${columnOf(deck)} from ${rows} order by 1 limit ${MAX_PAGE_PREFIXES + 1}) mcd_deck`;
  const isLonger = `${textOf(deck)} <> mcd_stem and length(${textOf(deck)}) <= ${MAX_PREFIX_LENGTH}`;
  if (!deck.table.numeric)
    return `select ${textOf(deck)} from ${first(`${rowsUnder(deck)} and ${isLonger}`)}`;
  // The longer prefixes under 49 are 490 to 499, 4900 to 4999, and so on.
  const padded = (digit: number) => `rpad(mcd_stem, mcd_length, '${digit}')::int8`;
  const lowest = `greatest(${padded(0)}, case when mcd_length > 1 then rpad('1', mcd_length, '0')::int8 end)`;
  const rows = `${rowsOf(deck)} and ${columnOf(deck)} between ${lowest} and ${padded(9)} and ${columnOf(deck)} % 1 = 0`;
  return `select ${textOf(deck)}
    from generate_series(length(mcd_stem) + 1, case when mcd_stem ~ '^([1-9][0-9]*)?$' then 18 end) mcd_length, lateral ${first(rows)}`;
}
