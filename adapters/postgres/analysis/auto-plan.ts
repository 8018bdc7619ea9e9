// Works out how a lookup with `watch: auto` is kept true, or says why it cannot be.

import { messageOf, SetupError } from '../../../src/common/errors.js';
import { parseKeyTemplate } from '../../../src/common/key-template.js';
import type { Config, Lookup } from '../../../src/config/schema.js';
import type { ReaderPlan } from '../../../src/formats/reader-plan.js';
import { isBadQuery } from '../connection/faults.js';
import type { Queryable, Session } from '../connection/session.js';
import { ownersOf } from '../formats/seal-names.js';
import { type Analysis, analyze } from './analyze.js';
import { type Dependency, dependenciesOf } from './dependencies.js';
import { planPrefixes } from './prefix-table.js';
import type { Attribute, Relation } from './query-tree.js';
import { remembering } from './remembering.js';
import { EXPIRES_AT } from './subquery.js';
import { describeTable, refuseHypertable } from './tables.js';

const BY_HAND = 'or leave "watch: auto" out and give the lookup a ttl';
const KINDS: Record<string, string> = {
  f: 'a foreign table, whose changes fire no trigger here; copy it into a table',
  m: 'a materialized view, whose refresh fires no trigger; read the tables under it',
  S: 'a sequence; read a table',
};

export interface AutoPlan {
  lookup: Lookup;
  analysis: Analysis;
  dependencies: Dependency[];
  forReaders: Omit<ReaderPlan, 'id' | 'epoch'>;
}

/** To be called in a transaction. Rejects with a SetupError that names the first lookup that cannot be kept true. */
export async function planAutoLookups(db: Session, { lookups, cache }: Config): Promise<AutoPlan[]> {
  const plans: AutoPlan[] = [];
  const catalog = remembering(db);
  for (const { lookup } of ownersOf(lookups).values())
    if (lookup.watch === 'auto') plans.push(await planAutoLookup(db, lookup, cache.defaultTtl, catalog));
  return plans;
}

export async function planAutoLookup(
  db: Session,
  lookup: Lookup,
  defaultTtl: number,
  catalog: Queryable = db,
): Promise<AutoPlan> {
  try {
    const { poolTable, settings = {} } = lookup;
    const query = poolTable ? `table ${(await describeTable(catalog, poolTable)).name}` : lookup.query;
    const analysis = await analyze(db, query, catalog, Object.keys(settings));
    refuseWhatCannotBeKnown(lookup, analysis, defaultTtl);
    const prefixes =
      lookup.longestPrefix === undefined ? undefined : await planPrefixes(catalog, lookup, analysis);
    const dependencies = [
      ...(prefixes?.dependencies ?? dependenciesOf(analysis.alternatives, lookup.key)),
      ...(await declaredReads(catalog, lookup, analysis)),
    ];
    for (const { table } of dependencies) {
      await refuseForeignPartitions(catalog, table);
      await refuseHypertable(catalog, table);
    }
    for (const dependency of dependencies) {
      if (poolTable) dependency.sources = linkableColumns(dependency);
      // Another role's policy may read any column.
      if (lookup.settings) dependency.columns = undefined;
    }
    const tags = dependencies.flatMap(({ rule }) =>
      rule && !rule.namesValue ? [JSON.stringify(rule.tag)] : [],
    );
    const forReaders = {
      tags: [...new Set(tags)].sort().map((tag) => JSON.parse(tag)),
      readsClock: analysis.readsClock,
      foldsCalls: analysis.foldsCalls || undefined,
      prefixes: prefixes?.plan,
      poolTables: poolTable ? [...new Set(dependencies.map(({ table }) => table))] : undefined,
    };
    return { lookup, analysis, dependencies, forReaders };
  } catch (error) {
    if (!isBadQuery(error)) throw error;
    const part = lookup.poolTable ? 'pool.tables' : `lookup ${lookup.key}`;
    throw new SetupError(`${part}: ${messageOf(error).replace(/^watch: /, '')}`);
  }
}

export function refuseWhatCannotBeKnown(lookup: Lookup, analysis: Analysis, defaultTtl: number): void {
  const placeholders = parseKeyTemplate(lookup.key).names.length;
  if (analysis.parameters > placeholders)
    throw new SetupError(
      `the query takes ${analysis.parameters} parameters, but the key has ${placeholders}`,
    );
  const [unknown] = analysis.unknown;
  if (unknown)
    throw new SetupError(
      `its parse tree has a part that this mcdbridge does not know (${unknown}); upgrade mcdbridge, ${BY_HAND}`,
    );
  for (const { scan } of analysis.paths) refuseUnlessTable(scan.relation);
  const [unwatchable] = analysis.unwatchable;
  if (unwatchable)
    throw new SetupError(
      `it uses ${unwatchable}, which can change with no write to a table; do without it, ${BY_HAND}`,
    );
  if (analysis.readsClock && !(lookup.ttl ?? defaultTtl) && !analysis.outputs.includes(EXPIRES_AT))
    throw new SetupError(
      `it reads the clock, so its answer changes with no write; give it a ttl, or a result column ${EXPIRES_AT}`,
    );
}

/** A pool's queries are not known yet, so its triggers pass on each column that may link a row to a key. */
export const isLinkable = ({ type }: Pick<Attribute, 'type'>) =>
  !/^pg_catalog\.(?!(text|varchar|bpchar|int[248]|numeric|uuid|bool|date)$)|\.(_|vector$|geometry$|geography$|hstore$)/.test(
    type,
  );

function linkableColumns({ path }: Dependency): string[] {
  return Object.values(path?.scan.relation.columns ?? {})
    .filter(isLinkable)
    .map(({ name }) => name);
}

function refuseUnlessTable({ name, kind, builtIn }: Relation): void {
  const why = builtIn ? 'a system catalog, which can have no triggers; do without it' : KINDS[kind];
  if (why) throw new SetupError(`it reads ${name}, ${why}, ${BY_HAND}`);
}

async function refuseForeignPartitions(db: Queryable, table: string): Promise<void> {
  const [foreign] = await db.query<Relation>(
    `with recursive family (oid) as (select $1::regclass::oid union select inhrelid from pg_inherits join family on inhparent = oid)
     select oid::regclass::text as name, relkind as kind from family join pg_class using (oid) where relkind = 'f'`,
    [table],
  );
  if (foreign) refuseUnlessTable(foreign);
}

/** Any change to a table that a function reads may change any value. */
async function declaredReads(
  db: Queryable,
  { reads = {} }: Lookup,
  { listedAs }: Analysis,
): Promise<Dependency[]> {
  const plain = (name: string) => name.replaceAll('"', '').replace(/\(\)$/, '').toLowerCase();
  const isListed = (name: string) =>
    Object.keys(reads).some((written) => `.${plain(name)}`.endsWith(`.${plain(written)}`));
  const [unnamed] = listedAs.find((names) => !names.some(isListed)) ?? [];
  if (unnamed) {
    throw new SetupError(
      `it calls ${unnamed}, which may read tables; name them in the lookup as "reads: { ${unnamed}: [a_table] }", with [] if it reads none`,
    );
  }
  const dependencies: Dependency[] = [];
  for (const written of new Set(Object.values(reads).flat()))
    dependencies.push({
      table: (await describeTable(db, written)).name,
      columns: undefined,
      sources: [],
      rule: undefined,
    });
  return dependencies;
}
