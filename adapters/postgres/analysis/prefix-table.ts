// What `longestPrefix` needs of its table: the readers' two queries, and word of prefixes that come and go.
import pg from 'pg';
import { SetupError } from '../../../src/common/errors.js';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Lookup } from '../../../src/config/schema.js';
import type { PrefixPlan } from '../../../src/formats/reader-plan.js';
import { MAX_PREFIX_LENGTH } from '../../../src/formats/stored-names.js';
import { NUMERIC_PREFIX } from '../../../src/lookups/auto/longest-prefix.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { type Dependency, dependencyOf } from './dependencies.js';
import type { Path } from './paths.js';
import type { Anchor } from './scope.js';
import { describeTable, findColumn } from './tables.js';

const NUMERIC = /^pg_catalog\.(int[248]|numeric)$/;
const TEXT = /^pg_catalog\.(text|varchar|bpchar)$/;

export async function planPrefixes(
  db: Queryable,
  { key, longestPrefix = '' }: Lookup,
  paths: Path[],
): Promise<{ plan: PrefixPlan; dependency: Dependency }> {
  const [, tableName = '', columnName = ''] = /^(.+)\.("(?:[^"]|"")+"|[^."]+)$/s.exec(longestPrefix) ?? [];
  const table = await describeTable(db, tableName);
  const { name } = findColumn(table, columnName);
  const last = parseKeyTemplate(key).names.length - 1;
  const scans = paths.map(({ scan }) => scan).filter(({ relation }) => relation.name === table.name);
  const prefix = scans
    .flatMap(({ anchors }) => anchors)
    .find(
      ({ column, parameter, likeness }) => column.name === name && parameter === last && likeness !== 'case',
    );
  const [scan] = scans;
  if (!scan || !prefix)
    throw new SetupError(`longestPrefix needs a query that compares ${longestPrefix} = $${last + 1}`);
  const numeric = NUMERIC.test(prefix.column.type);
  if (!numeric && !TEXT.test(prefix.column.type))
    throw new SetupError(`longestPrefix needs ${longestPrefix} to be text or a number`);

  // With a tenant or the like in the key, only its own prefixes count. A second mention of the table may want others'.
  const own = scans.length === 1 ? (paths.find((path) => path.scan === scan)?.anchors ?? []) : [];
  const filters = own
    .filter(({ parameter, likeness }) => parameter !== last && likeness === 'exact')
    .sort((a, b) => a.parameter - b.parameter);
  const anchors = [...filters, prefix];
  const columns = new Set(anchors.map(({ column }) => column.name));
  const dependency = dependencyOf({ scan: { ...scan, columns }, anchors }, key);
  const queries = numeric
    ? numericQueries(table.name, prefix, filters)
    : textQueries(table.name, prefix, filters, await sortsByDigit(db, prefix));
  return {
    plan: { numeric, filters: filters.map(({ parameter }) => parameter), ...queries },
    dependency: { ...dependency, rule: dependency.rule && { ...dependency.rule, prefixes: true } },
  };
}

/** An ICU collation can be made to sort digits as numbers, and then no range holds the texts with one prefix. */
async function sortsByDigit(db: Queryable, { column }: Anchor): Promise<boolean> {
  const collate = column.collation ? `collate ${column.collation}` : '';
  return (await queryRow<{ does: boolean }>(db, `select text '10' < text '9' ${collate} as does`)).does;
}

/** Makes SQL for whether a row passes a test. The filters' parameters follow the query's own. */
function rowFinder(table: string, filters: Anchor[], ownParameters: number) {
  const more = filters
    .map(({ column }, at) => ` and ${pg.escapeIdentifier(column.name)} = $${ownParameters + at + 1}`)
    .join('');
  return (test: string, order = '') =>
    `((select true from ${table} where ${test}${more} ${order} limit 1) is not null)`;
}

const probe = (isThere: string, hasLonger: string) =>
  `select ${isThere}::int::text || ${hasLonger}::int::text`;
// With constant bounds the planner knows how few rows the series has, and its plan can be kept.
const lengths = (isThere: string) =>
  `select string_agg(mcd_length::text, ',' order by mcd_length desc) from generate_series(0, ${MAX_PREFIX_LENGTH}) mcd_length
   where case when mcd_length <= length($1::text) then ${isThere} end`;

function textQueries(table: string, { column }: Anchor, filters: Anchor[], byRange: boolean) {
  const name = pg.escapeIdentifier(column.name);
  const typed = (text: string) => `${text}::text${column.type.endsWith('bpchar') ? '::bpchar' : ''}`;
  const [inProbe, inLengths] = [rowFinder(table, filters, 4), rowFinder(table, filters, 1)];
  const hasLonger = (range: string) =>
    inProbe(`${name}::text like $2::text and ${range}`, `order by ${name}`);
  const from = `${name} >= ${typed('$3')}`;
  return {
    // Two scans, since a bound that may be missing is no condition for an index in a plan that is kept.
    probe: probe(
      inProbe(`${name} = ${typed('$1')}`),
      byRange
        ? `(case when $4::text = '' then ${hasLonger(from)} else ${hasLonger(`${from} and ${name} < ${typed('$4')}`)} end)`
        : hasLonger('$3::text || $4::text is not null'),
    ),
    probeStopsEarly: byRange,
    lengths: lengths(inLengths(`${name} = ${typed('left($1, mcd_length)')}`)),
  };
}

function numericQueries(table: string, { column }: Anchor, filters: Anchor[]) {
  const name = pg.escapeIdentifier(column.name);
  const hasRow = rowFinder(table, filters, 1);
  // The longer prefixes under 49 are 490 to 499, 4900 to 4999, and so on.
  const under = hasRow(
    `${name} between rpad($1, mcd_length, '0')::int8 and rpad($1, mcd_length, '9')::int8`,
    `order by ${name}`,
  );
  const prefix = 'left($1, mcd_length)';
  return {
    probeStopsEarly: true,
    probe: probe(
      hasRow(`${name} = $1::text::int8`),
      `exists (select from generate_series(length($1) + 1, 18) mcd_length where $1 <> '0' and ${under})`,
    ),
    lengths: lengths(hasRow(`${name} = case when ${prefix} ~ '${NUMERIC_PREFIX}' then ${prefix}::int8 end`)),
  };
}
