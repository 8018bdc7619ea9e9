import { ignore } from '../../../src/common/errors.js';
import type { Queryable } from './session.js';

const MAX_SILENCE_MS = 10_000;

/**
 * For a transaction of several round trips. If we freeze or the network fails, its locks would keep a migration waiting,
 * and every writer behind that. So PostgreSQL ends it by itself.
 */
export const begin = (modes = '') =>
  `begin ${modes}; set local idle_in_transaction_session_timeout = ${MAX_SILENCE_MS}`;

/** Rolls back afterwards, which frees the locks and undoes the settings that `work` has made. */
export async function inReadOnlyTransaction<T>(db: Queryable, work: () => Promise<T>): Promise<T> {
  await db.query(begin('read only'));
  // On a session that has failed, the first error is the one to report.
  return work().finally(() => db.query('rollback').catch(ignore));
}
