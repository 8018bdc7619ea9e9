// A daemon of the first release, from before migration 4, takes no lock for its placement and records no settings.
// It renews its row of mcd.placements every 2 s, except while it sweeps.
import { SetupError } from '../../../src/common/errors.js';
import type { Queryable } from '../connection/session.js';
import { HELD_PLACEMENT_LOCKS, placementLock, THIS_DATABASE } from '../formats/locks.js';

const ONLY_OLD_DAEMONS = `(p.settings is null or p.settings ? 'borrowed')`;

/** A row that came with a copy of the database was last renewed before the copy was upgraded. */
const RENEWED_SINCE_UPGRADE = `${ONLY_OLD_DAEMONS} and p.seen_at > (select min(applied_at) from mcd.compatible_migrations)`;

/** Its session cannot be recognized if its URL sets application_name. */
const oldDaemonRuns = (condition = 'true') => `exists (
  select from pg_stat_activity where datid = ${THIS_DATABASE} and application_name like 'mcdbridge invalidator %' and ${condition}
    and pid not in (select pid from ${HELD_PLACEMENT_LOCKS}))`;

/** Whether a daemon of any release is using the row `p` of mcd.placements. A host that has vanished may leave its session behind. */
export const IN_USE = `p.seen_at > now() - interval '60 s' and (
  ${placementLock('p.rules')} in (select objid::int from ${HELD_PLACEMENT_LOCKS})
  or case when p.seen_at > now() - interval '6 s' then ${RENEWED_SINCE_UPGRADE} or ${oldDaemonRuns()}
          else ${ONLY_OLD_DAEMONS} and ${oldDaemonRuns()} end)`;

/** Without patterns, a sweep under its placement would recognize no key as ours. */
export async function lendSettings(db: Queryable, settings: object): Promise<void> {
  await db.query('update mcd.placements set settings = $1 where settings is null', [
    { ...settings, exclusive: false, borrowed: true },
  ]);
}

/** It would take what the triggers queue for this feature for ordinary keys, and so lose it. */
export async function refuseIfOldDaemonRuns(db: Queryable, feature: string): Promise<void> {
  // A daemon that has only just connected has not taken its lock yet.
  const running = await db.query(`select where ${oldDaemonRuns(`backend_start < now() - interval '1 s'`)}`);
  if (running.length === 0) return;
  throw new SetupError(
    `a daemon of an earlier release is running; upgrade every daemon before you add "${feature}"`,
  );
}
