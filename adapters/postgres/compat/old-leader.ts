// A daemon of an earlier release delivers the outbox, but not mcd.changes. So during an upgrade, a newer one
// takes the lead from it. The old one connects again and stands by, and serves its calls throughout.

import { ignore } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import { isFault } from '../connection/faults.js';
import type { Queryable } from '../connection/session.js';
import { LOCK_SPACE, LOCKS, PLACEMENT_LOCKS, placementLock, THIS_DATABASE } from '../formats/locks.js';
import { IN_USE } from './first-release.js';

const HANDOVER_MS = 1000;
/** Time for the old daemon to connect again. */
const RECONNECT_GRACE_MS = 6000;

/** Newer daemons take their lock before they try to lead. */
const OLD_LEADER = `
  select pid from pg_locks where locktype = 'advisory' and granted and database = ${THIS_DATABASE} group by pid
  having bool_or((classid, objid, objsubid) = (${LOCK_SPACE}, 1, 2)) and not bool_or((classid, objid) = (${LOCKS.readsChanges}))`;

/** Standbys only ever try the lock, so one who waits for it comes first. If we are too late even so, we go again. */
const TAKE_OVER = `
  set local lock_timeout = ${HANDOVER_MS};
  select pg_advisory_lock(${LOCKS.leader}) from (${OLD_LEADER}) old where pg_terminate_backend(pid)`;

const HOLD_PLACEMENTS = `
  select key, pg_advisory_lock_shared(${PLACEMENT_LOCKS}, key)
  from (select ${placementLock('p.rules')} as key from mcd.placements p where ${IN_USE}) used`;

/** An old leader that fails to clear a server only takes it out of `trusted`, which mcd.servers has superseded. */
const SWEEP_UNTRUSTED = `
  select mcd.distrust('server', 'it may have missed invalidations while a daemon of an older release was active', server, array[placement])
  from mcd.servers s join mcd.placements p on p.id = placement
  where server <> all (trusted) and not exists (
    select from mcd.sweeps where (placement, server, kept_by) = (s.placement, s.server, '[]'))`;

/** One for each session that stands by. */
export class OldLeader {
  readonly #db: Queryable;
  readonly #log: Logger;
  /** The backend that this role may not end. */
  #outOfReach: number | undefined;

  constructor(db: Queryable, log: Logger) {
    this.#db = db;
    this.#log = log;
  }

  /** Ends its session, if there is such a leader. The next try for the lead then succeeds. */
  async depose(): Promise<void> {
    const [leader] = await this.#db.query<{ pid: number }>(OLD_LEADER);
    if (!leader) return;
    if (leader.pid !== this.#outOfReach) await this.#takeOver(leader.pid);
    await this.#db.query(SWEEP_UNTRUSTED);
  }

  async #takeOver(pid: number): Promise<void> {
    await this.#holdPlacements();
    try {
      await this.#db.query(TAKE_OVER);
      this.#log.info({}, 'took the lead from a daemon of an older release');
    } catch (error) {
      // Another daemon has won the lock.
      if (isFault(error, 'lock timeout')) return;
      if (!isFault(error, 'denied')) throw error;
      this.#outOfReach = pid;
      this.#log.warn(
        { remedy: 'upgrade the other daemons, or grant pg_signal_backend to this role and restart' },
        'a daemon of an older release is active, and this role may not end its session; lookups with watch: auto are passed over until then',
      );
    }
  }

  /** While the old daemon has no session its placement would pass for abandoned, and its keys go uncleared. */
  async #holdPlacements(): Promise<void> {
    const keys = (await this.#db.query<{ key: number }>(HOLD_PLACEMENTS)).map(({ key }) => key);
    const release = `select pg_advisory_unlock_shared(${PLACEMENT_LOCKS}, key) from unnest($1::int[]) key`;
    // If it fails the session has ended, and its locks with it.
    setTimeout(() => this.#db.query(release, [keys]).catch(ignore), RECONNECT_GRACE_MS).unref();
  }
}
