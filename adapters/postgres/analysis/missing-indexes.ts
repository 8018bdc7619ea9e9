// Finds the indexes that a lookup's query, its prefixes and the invalidator's joins need, and that are not there.

import { type Queryable, queryRow } from '../connection/session.js';
import type { Analysis } from './analyze.js';
import type { Dependency } from './dependencies.js';
import { type QueryPlan, readQueryPlan } from './generic-plan.js';
import type { Relation } from './query-tree.js';
import { formatTerm, normalize, type Term, termsOfAnchors } from './terms.js';

export interface MissingIndex {
  table: string;
  why: string;
  sql: string;
}

interface Need {
  relation: Relation;
  /** For `prefixes`, the last is the column of prefixes. */
  terms: Term[];
  purpose: 'query' | 'prefixes' | 'join';
  why: string;
}

interface Index {
  name: string;
  keys: string[];
  partial: boolean;
  /** Whether it serves ranges in the column's own order. */
  ordered: boolean;
}

/** The tables that hold a table's rows: itself, or its partitions and children. */
const MEMBERS = `
  with recursive family (oid) as (select $1::regclass::oid union select inhrelid from pg_inherits join family on inhparent = oid)
  select format('%s.%I', relnamespace::regnamespace, relname) as table, (
    select coalesce(json_agg(json_build_object(
      'name', i.relname, 'partial', indpred is not null,
      'keys', array(select pg_get_indexdef(indexrelid, n, true) from generate_series(1, indnkeyatts) n order by n),
      'ordered', amname = 'btree' and not exists (select from pg_opclass where oid = any (indclass) and opcname ~ 'pattern_ops'))), '[]')
    from pg_index join pg_class i on i.oid = indexrelid join pg_am am on am.oid = i.relam
    where indrelid = c.oid and indisvalid and amname in ('btree', 'hash', 'gist', 'spgist')) as indexes
  from family join pg_class c using (oid) where relkind in ('r', 'm') order by 1`;

/** To be called in a transaction that is then rolled back. A lookup without `watch: auto` has no dependencies. */
export async function findMissingIndexes(
  db: Queryable,
  query: string,
  analysis: Analysis,
  dependencies: Dependency[],
): Promise<MissingIndex[]> {
  const plan = await readQueryPlan(db, query);
  const missing: MissingIndex[] = [];
  const advised: (Index & { table: string })[] = [];
  for (const need of await listNeeds(db, analysis, dependencies, plan)) {
    const { name, kind, builtIn } = need.relation;
    if (builtIn) continue;
    const members = await db.query<{ table: string; indexes: Index[] }>(MEMBERS, [name]);
    const lacking = members.filter(({ indexes }) => !indexes.some((index) => serves(index, need, plan)));
    const partitioned = kind === 'p';
    for (const table of new Set(lacking.map((member) => (partitioned ? name : member.table)))) {
      if (advised.some((index) => index.table === table && serves(index, need, plan))) continue;
      const keys = await quoteTerms(db, need.terms);
      advised.push({ table, name: '', keys, partial: false, ordered: true });
      // A partitioned table cannot be indexed concurrently.
      const sql = `create index ${partitioned ? '' : 'concurrently '}on ${table} (${keys.join(', ')});`;
      missing.push({ table, why: need.why, sql });
    }
  }
  return missing;
}

/** The strictest come first, since an index for one of those may serve the others too. */
async function listNeeds(
  db: Queryable,
  { paths }: Analysis,
  dependencies: Dependency[],
  plan: QueryPlan,
): Promise<Need[]> {
  const needs: Need[] = [];
  for (const { path, rule, listsPrefixes } of dependencies.toReversed()) {
    if (path && listsPrefixes) {
      const terms = path.anchors.map(({ column }) => ({ column }));
      const why = 'each page lists the prefixes under its stem';
      needs.push({ relation: path.scan.relation, terms, purpose: 'prefixes', why });
    } else if (path?.via && rule) {
      const terms = path.via.joins.map(({ other }) => other);
      const why = `a change to ${path.scan.relation.name} is followed back to its keys; if that is slow, the whole lookup is retired`;
      needs.push({ relation: path.via.path.scan.relation, terms, purpose: 'join', why });
    }
  }
  for (const { scan, anchors, via } of paths) {
    const { relation } = scan;
    if (anchors.length === 0 && !via) continue;
    const given = 'rp'.includes(relation.kind)
      ? await termsOfAnchors(db, relation.name, anchors, plan)
      : anchors;
    const terms = [...(via?.joins ?? []).map(({ own }) => own), ...given];
    needs.push({ relation, terms, purpose: 'query', why: 'each miss looks its rows up by this' });
  }
  return needs;
}

function serves(index: Index, { terms, purpose }: Need, plan: QueryPlan): boolean {
  // Only the lookup's own query has the conditions that a partial index may rest on.
  if (index.partial && !(purpose === 'query' && plan.indexes.includes(index.name))) return false;
  const wanted = terms.map((term) => normalize(formatTerm(term)));
  const keys = index.keys.map(normalize);
  const depth = purpose === 'prefixes' ? keys.indexOf(wanted.at(-1) ?? '') : 0;
  if (depth < 0 || (purpose === 'prefixes' && !index.ordered)) return false;
  return keys.slice(0, depth + 1).every((key) => wanted.includes(key));
}

async function quoteTerms(db: Queryable, terms: Term[]): Promise<string[]> {
  const { names } = await queryRow<{ names: string[] }>(
    db,
    'select array(select quote_ident(name) from unnest($1::text[]) name) as names',
    [terms.map(({ column }) => column.name)],
  );
  return [...new Set(terms.map((term, at) => formatTerm(term, names[at])))];
}
