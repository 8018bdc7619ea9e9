import { SetupError } from '../../src/common/errors.js';
import { queryRow, type Session, withSession } from './connect.js';

const backendPid = async (db: Session) =>
  (await queryRow<{ pid: number }>(db, 'select pg_backend_pid() as pid')).pid;

/**
 * Throws unless `db` keeps one backend to itself. Sending ourselves a NOTIFY would prove nothing, as that works
 * through a transaction pooler too. Instead a second connection holds on to a backend: it either gets ours, or
 * makes ours change.
 */
export async function requireOwnBackend(db: Session, url: string): Promise<void> {
  const ours = await backendPid(db);
  if (ours === db.announcedPid) return;
  const shared = await withSession(url, 'pooler check', 5000, async (other) => {
    for (let round = 0; round < 3; round++) {
      const inTransaction = await other.query('begin').then(Boolean, () => false);
      if (!inTransaction || (await backendPid(other)) === ours || (await backendPid(db)) !== ours)
        return true;
      await other.query('rollback');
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
