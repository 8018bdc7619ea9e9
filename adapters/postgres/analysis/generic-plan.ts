// What the planner makes of a lookup's query.
import { type Queryable, queryRow } from '../connection/session.js';
import { EXECUTE_WITH_NULLS, USE_GENERIC_PLANS, uniqueName } from './prepared.js';
import { asSubquery } from './subquery.js';

interface PlanNode {
  Plans?: PlanNode[];
  'Relation Name'?: string;
  'Index Name'?: string;
  'Index Cond'?: string;
  'Recheck Cond'?: string;
  Filter?: string;
}

export interface QueryPlan {
  /** The tests on each table's rows, as PostgreSQL prints them. */
  conditions: { table: string; text: string }[];
  /** The indexes that it would use, however small the tables are now. */
  indexes: string[];
}

/** To be called in a transaction that is then rolled back. The query is planned for any parameters, and is not run. */
export async function readQueryPlan(db: Queryable, sql: string): Promise<QueryPlan> {
  const name = uniqueName();
  await db.query(`${USE_GENERIC_PLANS}; set local enable_seqscan = off`);
  await db.query(`prepare ${name} as select * from ${asSubquery(sql)}`);
  const { command } = await queryRow<{ command: string }>(db, EXECUTE_WITH_NULLS, [name]);
  const row = await queryRow<{ 'QUERY PLAN': { Plan: PlanNode }[] }>(db, `explain (format json) ${command}`);
  await db.query(`deallocate ${name}`);
  const flatten = (node: PlanNode): PlanNode[] => [node, ...(node.Plans ?? []).flatMap(flatten)];
  const nodes = row['QUERY PLAN'].flatMap(({ Plan }) => flatten(Plan));
  return {
    conditions: nodes.flatMap(({ 'Relation Name': table, ...node }) =>
      table ? [{ table, text: [node['Index Cond'], node['Recheck Cond'], node.Filter].join(' ') }] : [],
    ),
    indexes: nodes.flatMap((node) => node['Index Name'] ?? []),
  };
}
