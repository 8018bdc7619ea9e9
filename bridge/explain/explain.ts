// What each lookup depends on. It needs nothing of schema `mcd`, so it works before `install`.

import type { HandWatches } from '../../adapters/postgres/analysis/index.js';
import {
  analyze,
  findDeadPrefixes,
  findMissingIndexes,
  gapInScan,
  gapsBesideTables,
  groupByTable,
  type MissingIndex,
  planAutoLookup,
} from '../../adapters/postgres/analysis/index.js';
import {
  inReadOnlyTransaction,
  isBadQuery,
  type Session,
  sessionUrl,
  withSession,
} from '../../adapters/postgres/connection/index.js';
import { ownersOf } from '../../adapters/postgres/formats/index.js';
import { requirePostgres } from '../../adapters/postgres/install/index.js';
import { messageOf, SetupError } from '../../src/common/errors.js';
import { parseKeyTemplate } from '../../src/common/key-template.js';
import type { Config, Lookup } from '../../src/config/schema.js';
import { QUERY_TIMEOUT_MS } from '../health.js';
import { explainDependency, type TableExplanation } from './tables.js';

export interface Explanation {
  key: string;
  watch: 'auto' | 'by hand';
  /** Why its query is not valid or `install` would refuse it, with the remedy. */
  refusal: string | null;
  tables: TableExplanation[];
  missingIndexes: MissingIndex[];
  notes: string[];
  /** Some of a deck's rows that no number starts with. */
  deadPrefixes?: string[];
  /** Whether some change may reach none of its watches. The notes say which. */
  mayStayStale?: true;
}

type Details = Partial<Omit<Explanation, 'key' | 'watch'>>;

export const DEAD_PREFIX_REMEDY =
  'a prefix is matched as plain text, so write a pattern out as one row for each prefix';

export function describeDeadPrefixes(prefixes: string[]): string {
  const some = prefixes.slice(0, 5).map((prefix) => JSON.stringify(prefix));
  return `no dialled number can match the rows with ${some.join(', ')}${prefixes.length > 5 ? ' and others' : ''}`;
}

/** `readsDecks` also goes through the rows of each table of prefixes. */
export function explainLookups(config: Config, readsDecks = true): Promise<Explanation[]> {
  return withSession(sessionUrl(requirePostgres(config)), 'explain', QUERY_TIMEOUT_MS, async (db) => {
    const watched = await groupByTable(db, config.watch);
    const owners = [...ownersOf(config.lookups).values()].map(({ lookup }) => lookup);
    const explanations: Explanation[] = [];
    for (const lookup of config.lookups) {
      explanations.push(
        owners.includes(lookup)
          ? await explainLookup(db, lookup, config.cache.defaultTtl, watched, readsDecks)
          : explanation(lookup, {
              notes: ['an earlier lookup has the same pattern, so this one is never used'],
            }),
      );
    }
    return explanations;
  });
}

/** A fault in the lookup is a `refusal`. Rejects only if PostgreSQL fails. */
export async function explainLookup(
  db: Session,
  lookup: Lookup,
  defaultTtl: number,
  watched: HandWatches[] = [],
  readsDecks = true,
): Promise<Explanation> {
  const details = await inReadOnlyTransaction(db, () =>
    lookup.watch
      ? explainAuto(db, lookup, defaultTtl, readsDecks)
      : explainByHand(db, lookup, defaultTtl, watched),
  ).catch((error): Details => {
    if (!isBadQuery(error)) throw error;
    const message = messageOf(error).replace(`lookup ${lookup.key}: `, '');
    return { refusal: message.includes('; ') ? message : `${message}; correct the lookup` };
  });
  return explanation(lookup, details);
}

function explanation({ key, watch }: Lookup, details: Details): Explanation {
  return {
    key,
    watch: watch ?? 'by hand',
    refusal: null,
    tables: [],
    missingIndexes: [],
    notes: [],
    ...details,
  };
}

async function explainAuto(
  db: Session,
  lookup: Lookup,
  defaultTtl: number,
  readsDecks: boolean,
): Promise<Details> {
  const { analysis, dependencies, forReaders } = await planAutoLookup(db, lookup, defaultTtl);
  const dead = readsDecks && forReaders.prefixes ? await findDeadPrefixes(db, forReaders.prefixes) : [];
  const unchecked = 'its table is too large to be searched in time for prefixes that can never match';
  const clock = 'it reads the clock, so an answer is cached only until its mcd_expires_at or its ttl';
  return {
    tables: dependencies.map((dependency) => explainDependency(lookup.key, dependency)),
    // The planner may try to read a setting that is set only for a key.
    missingIndexes: await findMissingIndexes(db, lookup.query, analysis, dependencies).catch((error) =>
      lookup.settings && isBadQuery(error) ? [] : Promise.reject(error),
    ),
    notes: [
      ...viewNotes(analysis.views),
      ...(analysis.readsClock ? [clock] : []),
      ...(dead ? [] : [unchecked]),
    ],
    ...(dead?.length && { deadPrefixes: dead }),
  };
}

async function explainByHand(
  db: Session,
  lookup: Lookup,
  defaultTtl: number,
  watched: HandWatches[],
): Promise<Details> {
  const analysis = await analyze(db, lookup.query);
  const placeholders = parseKeyTemplate(lookup.key).names.length;
  if (analysis.parameters > placeholders)
    throw new SetupError(
      `the query takes ${analysis.parameters} parameters, but the key has ${placeholders}`,
    );
  const tables = analysis.paths.map(({ scan }): TableExplanation => {
    const gap = gapInScan(lookup, scan, watched);
    return {
      table: scan.relation.name,
      columns: [...scan.columns].sort(),
      clears: gap ? 'unproven' : 'key',
      why: gap ?? 'a watch builds the key from each row that the query reads',
      joins: [],
    };
  });
  const gaps = gapsBesideTables(analysis);
  const ttl = lookup.ttl ?? defaultTtl;
  const mayStayStale = gaps.length > 0 || tables.some(({ clears }) => clears === 'unproven');
  if (mayStayStale)
    gaps.push(`a value may stay stale ${ttl ? `for ${ttl} s` : 'for good'}; try "watch: auto" on the lookup`);
  // To plan a query on a foreign table may take its server.
  const isRemote = analysis.paths.some(({ scan }) => scan.relation.kind === 'f');
  if (isRemote) gaps.push('it reads a foreign table, so its indexes were not checked');
  return {
    tables,
    missingIndexes: isRemote ? [] : await findMissingIndexes(db, lookup.query, analysis, []),
    notes: [...viewNotes(analysis.views), ...gaps],
    ...(mayStayStale && { mayStayStale }),
  };
}

const viewNotes = (views: string[]) => views.map((view) => `it reads through the view ${view}`);
