import { SetupError } from '../../../src/common/errors.js';
import { backendPid, type Session, withSession } from './session.js';

/** One round settles a quiet pool. The rest are for a busy one, where other clients shuffle the backends. */
const ROUNDS = 5;

/**
 * Throws unless `db` keeps one backend to itself. Sending ourselves a NOTIFY would prove nothing, as that works
 * through a transaction pooler too. Instead two connections take turns to ask who serves them, twice each: a pool
 * that rotates changes the backend within a turn, and one that reuses its latest gives both the same.
 */
export async function requireOwnBackend(db: Session, url: string): Promise<void> {
  const ours = await backendPid(db);
  if (ours === db.announcedPid) return;
  const shared = await withSession(url, 'pooler check', 5000, async (other) => {
    for (let round = 0; round < ROUNDS; round++) {
      for (const session of [db, db, other, other]) {
        const servedByOurs = (await backendPid(session)) === ours;
        if (servedByOurs !== (session === db)) return true;
      }
    }
    return false;
  });
  if (shared) {
    throw new SetupError(
      'the connection to PostgreSQL goes through a pooler in transaction mode, such as PgBouncer. The invalidator ' +
        'needs a session of its own for LISTEN and its advisory locks. Set postgres.directUrl to PostgreSQL ' +
        'itself, or to a pool in session mode; lookups can stay on postgres.url',
    );
  }
}
