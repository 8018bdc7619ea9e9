// The active invalidator is the session that holds an advisory lock, so PostgreSQL does the electing.
import { ignore } from '../../../src/common/errors.js';
import { LOCK_SPACE, LOCKS, type Queryable, queryRow, sqlState, THIS_DATABASE } from '../connect.js';

/** A leader queries at least twice a second, so one that has been silent this long is frozen or cut off. */
const SILENCE_MS = 2500;

/** A FROM clause for the leader's row of pg_stat_activity. */
export const LEADER = `
  pg_stat_activity join pg_locks l using (pid)
  where locktype = 'advisory' and granted and (classid, objid, objsubid) = (${LOCK_SPACE}, 1, 2)
    and l.database = ${THIS_DATABASE}`;

/** Takes the lead if it is free. Otherwise ends the session of a silent leader, so that the next try succeeds. */
export async function tryToLead(db: Queryable): Promise<boolean> {
  const { won } = await queryRow<{ won: boolean }>(db, `select pg_try_advisory_lock(${LOCKS.leader}) as won`);
  if (won) {
    // From PostgreSQL 14 the server can end a silent leader itself, whichever role the successor has.
    await db.query(
      `select set_config(name, '${SILENCE_MS + 1000}', false) from pg_settings where name = 'idle_session_timeout'`,
    );
    return true;
  }
  await db
    .query(
      `select pg_terminate_backend(pid) from ${LEADER}
       and wait_event_type = 'Client' and state_change < now() - interval '${SILENCE_MS} ms'`,
    )
    .catch((error) => (sqlState(error) === '42501' ? ignore() : Promise.reject(error)));
  return false;
}
