import type { Target } from '../../../src/refresh/targets.js';
import type { Queryable } from '../connection/session.js';

export interface NodeStatus {
  node: string;
  /** Refreshes that it has yet to get. */
  waiting: number;
  /** Those of them that it has refused too often, which wait for a commit or the operator. */
  held: number;
  /** The age of the oldest that waits. */
  lagSeconds: number;
  /** When it last obeyed one, in ISO 8601. */
  refreshedAt: string | null;
  /** Why its work waits: it is out of reach, or refuses. */
  error: string | null;
  /** False if no trigger reports changes for one of its commands. */
  installed: boolean;
}

const READ = `
  select wanted.node, count(r.target)::int as waiting, count(*) filter (where due_at = 'infinity')::int as held,
         coalesce(date_part('epoch', clock_timestamp() - min(queued_at)), 0) as "lagSeconds",
         to_json(max(refreshed_at)) as "refreshedAt",
         case when count(r.target) > 0 then coalesce(max(error), max(reason) filter (where refused)) end as error,
         bool_and(t.id is not null) as installed
  from unnest($1::text[], $2::text[]) wanted (id, node)
  left join mcd.refresh_targets t using (id)
  left join mcd.refresh_nodes n on n.node = t.node
  left join mcd.refreshes r on r.target = t.id
  group by wanted.node order by 1`;

export async function readRefreshStatus(db: Queryable, targets: Target[]): Promise<NodeStatus[]> {
  if (targets.length === 0) return [];
  return db.query<NodeStatus>(READ, [targets.map(({ id }) => id), targets.map(({ node }) => node.name)]);
}
