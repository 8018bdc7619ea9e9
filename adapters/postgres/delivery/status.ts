import { type Queryable, queryRow } from '../connection/session.js';
import { LEADER } from '../formats/locks.js';

/** Counting stops here, so that asking stays quick however bad things are. */
const MAX_COUNTED = 1_000_000;

export interface OutboxStatus {
  /** The active daemon as `host:pid`, or null if there is none. */
  active: string | null;
  standbys: string[];
  /** Rows not yet delivered, up to a million from each of the three tables. */
  backlog: number;
  /** The age of the oldest of them. */
  lagSeconds: number;
  /** The same, of those that wait for no server in particular. */
  outboxLagSeconds: number;
  /** How many of them wait for which server. */
  parked: Record<string, number>;
}

const NAME = `regexp_replace(application_name, '^mcdbridge invalidator ', '')`;

export function readStatus(db: Queryable): Promise<OutboxStatus> {
  return queryRow<OutboxStatus>(
    db,
    `with waiting as (
       select server, count(*)::int as rows, min(queued_at) as oldest from (
         (select null as server, queued_at from mcd.outbox limit ${MAX_COUNTED})
         union all (select null, queued_at from mcd.changes limit ${MAX_COUNTED})
         union all (select server, queued_at from mcd.parked limit ${MAX_COUNTED})
       ) backlog group by server
     ), leader as (select pid, ${NAME} as name from ${LEADER})
     select (select name from leader) as active,
            array(select ${NAME} from pg_stat_activity
                  where datname = current_database() and application_name like 'mcdbridge invalidator %'
                    and pid not in (select pid from leader) order by 1) as standbys,
            coalesce(sum(rows), 0)::int as backlog,
            coalesce(date_part('epoch', clock_timestamp() - min(oldest)), 0) as "lagSeconds",
            coalesce(date_part('epoch', clock_timestamp() - min(oldest) filter (where server is null)), 0) as "outboxLagSeconds",
            coalesce(json_object_agg(server, rows) filter (where server is not null), '{}') as parked
     from waiting`,
  );
}
