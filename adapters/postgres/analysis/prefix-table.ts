// What `longestPrefix` needs to know of its table.
import pg from 'pg';
import { SetupError } from '../../../src/common/errors.js';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Lookup } from '../../../src/config/schema.js';
import { MAX_PREFIX_LENGTH } from '../../../src/formats/deck-names.js';
import type { PrefixPlan, PrefixTable } from '../../../src/formats/reader-plan.js';
import { ignoring } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import type { Analysis } from './analyze.js';
import { type Dependency, dependencyOf } from './dependencies.js';
import { findPaths } from './paths.js';
import { selectParameters } from './select-parameters.js';
import { describeTable, findColumn } from './tables.js';
import { formatTerm } from './terms.js';

const SEARCH_MS = 4000;
const NUMERIC = /^pg_catalog\.(int[248]|numeric)$/;
const TEXT = /^pg_catalog\.(text|varchar|bpchar)$/;

/** As far as the config alone tells, which is all that a reader has before `install`. */
export async function describePrefixTable(db: Queryable, longestPrefix: string): Promise<PrefixTable> {
  const [, tableName = '', columnName = ''] = /^(.+)\.("(?:[^"]|"")+"|[^."]+)$/s.exec(longestPrefix) ?? [];
  const table = await describeTable(db, tableName);
  const { name, baseType } = findColumn(table, columnName);
  const numeric = NUMERIC.test(baseType);
  if (!numeric && !TEXT.test(baseType))
    throw new SetupError(
      `longestPrefix cannot use ${longestPrefix}, which is of type ${baseType.replace(/^\w+\./, '')}; keep the prefixes in a column of text or of numbers`,
    );
  const column = pg.escapeIdentifier(name);
  return {
    name: table.name,
    column,
    numeric,
    padded: baseType.endsWith('bpchar'),
    sortsByDigit: false,
    filters: [],
  };
}

export async function planPrefixes(
  db: Queryable,
  { key, longestPrefix = '', preload }: Lookup,
  analysis: Analysis,
): Promise<{ plan: PrefixPlan; dependencies: Dependency[] }> {
  const table = await describePrefixTable(db, longestPrefix);
  const { names } = parseKeyTemplate(key);
  const last = names.length - 1;
  const all = analysis.paths.map(({ scan }) => scan);
  // Folding the case of a prefix need not give a prefix of the folded number.
  for (const scan of all)
    scan.anchors = scan.anchors.filter(
      ({ parameter, likeness }) => parameter !== last || likeness !== 'case',
    );
  const paths = findPaths(all);
  const scans = all.filter(({ relation }) => relation.name === table.name);
  const prefix = scans
    .flatMap(({ anchors }) => anchors)
    .find(({ column, parameter }) => pg.escapeIdentifier(column.name) === table.column && parameter === last);
  const [scan] = scans;
  if (!scan || !prefix)
    throw new SetupError(
      `longestPrefix needs a query that compares ${longestPrefix} = $${last + 1}, or = any ($${last + 1})`,
    );

  // With a tenant or the like in the key, only its own prefixes count. A second mention of the table may want others'.
  const own = scans.length === 1 ? (paths.find((path) => path.scan === scan)?.anchors ?? []) : [];
  const filters = own
    .filter(({ parameter, likeness, element }) => parameter !== last && likeness === 'exact' && !element)
    .sort((a, b) => a.parameter - b.parameter);
  const anchors = [...filters, prefix];
  const columns = new Set(anchors.map(({ column }) => column.name));
  const listing = {
    ...dependencyOf({ scan: { ...scan, columns }, anchors }, key, last),
    listsPrefixes: true,
  };
  const dependencies = [...paths.map((path) => dependencyOf(path, key, last)), listing];
  const tags = dependencies.flatMap(({ rule }) =>
    rule?.tag.at(-1)?.parameter === last ? [JSON.stringify(rule.tag)] : [],
  );
  const plan: PrefixPlan = {
    ...table,
    sortsByDigit: await sortsByDigit(db, prefix.column.collation),
    filters: filters.map((anchor) => ({
      term: formatTerm(anchor, `mcd_deck.${pg.escapeIdentifier(anchor.column.name)}`),
      parameter: anchor.parameter,
    })),
    takesAll: prefix.element === true,
    tags: [...new Set(tags)].sort().map((tag) => JSON.parse(tag)),
    tenants: selectTenants(analysis, names.slice(0, -1), preload),
  };
  return { plan, dependencies };
}

function selectTenants(
  analysis: Analysis,
  names: string[],
  isNeeded: boolean | undefined,
): string | undefined {
  try {
    return names.length > 0
      ? `select json_agg(texts) from (${selectParameters(analysis, names)}) listed`
      : undefined;
  } catch (error) {
    if (!(error instanceof SetupError)) throw error;
    if (isNeeded) throw new SetupError(`preload cannot list its keys: ${error.message}; take preload out`);
    return undefined;
  }
}

/** An ICU collation can be made to sort digits as numbers, and then no range holds the texts with one prefix. */
async function sortsByDigit(db: Queryable, collation: string | null): Promise<boolean> {
  const collate = collation ? `collate ${collation}` : '';
  return (await queryRow<{ does: boolean }>(db, `select text '10' < text '9' ${collate} as does`)).does;
}

/** A few prefixes that are no start of a number, such as the pattern `4477[1-3]`. Undefined if the search takes too long. */
export async function findDeadPrefixes(
  db: Queryable,
  { name, column, numeric }: PrefixTable,
): Promise<string[] | undefined> {
  const isDead = numeric
    ? `${column} < 0 or ${column} >= 1e18 or ${column} % 1 <> 0`
    : `length(${column}::text) > ${MAX_PREFIX_LENGTH} or ${column}::text collate "C" ~ '[^0-9A-Za-z+#*]|[0-9][XxNZ*]+$'`;
  await db.query(`savepoint searching; set local statement_timeout = ${SEARCH_MS}`);
  const rows = await db
    .query<{ prefix: string }>(
      `select left(${column}::text, 50) as prefix from ${name} where ${isDead} limit 100`,
    )
    .catch(ignoring('cancelled'));
  await db.query('rollback to savepoint searching');
  return rows && [...new Set(rows.map(({ prefix }) => prefix))];
}
