// The active invalidator is the session that holds an advisory lock, so PostgreSQL does the electing.

import { ignoring } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { LEADER, LOCKS } from '../formats/locks.js';

/** A leader queries at least twice a second, so one that has been silent this long is frozen or cut off. */
const SILENCE_MS = 2500;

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
    .catch(ignoring('denied'));
  return false;
}
