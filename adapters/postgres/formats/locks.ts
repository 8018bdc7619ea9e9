// The advisory locks and the channel through which daemons, installers and triggers of every release find each other.

/** The first of a lock's two integers. It spells "mcd", and sql/ has it too. */
export const LOCK_SPACE = 1835230208;
export const LOCKS = {
  /** For a transaction that changes seals or triggers. */
  sealing: `${LOCK_SPACE}, 0`,
  leader: `${LOCK_SPACE}, 1`,
  idle: `${LOCK_SPACE}, 2`,
  /** Shared by the daemons that can deliver mcd.changes. */
  readsChanges: `${LOCK_SPACE}, 3`,
  /** For the whole of an install or a repair. */
  install: `${LOCK_SPACE}, 4`,
  /** Only mcd.learn takes it. */
  learning: `${LOCK_SPACE}, 5`,
};
export const WAKE_CHANNEL = 'mcd_outbox';

export const THIS_DATABASE = '(select oid from pg_database where datname = current_database())';

/** Each daemon holds one of these, shared, for its placement. */
export const PLACEMENT_LOCKS = LOCK_SPACE + 1;
export const placementLock = (rules: string) => `('x' || left(md5(${rules}::text), 7))::bit(28)::int`;
export const HELD_PLACEMENT_LOCKS = `pg_locks where locktype = 'advisory' and classid = ${PLACEMENT_LOCKS} and database = ${THIS_DATABASE}`;

/** A FROM clause for the leader's row of pg_stat_activity. */
export const LEADER = `
  pg_stat_activity join pg_locks l using (pid)
  where locktype = 'advisory' and granted and (classid, objid, objsubid) = (${LOCK_SPACE}, 1, 2)
    and l.database = ${THIS_DATABASE}`;
