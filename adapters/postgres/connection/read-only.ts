import { ignore } from '../../../src/common/errors.js';
import type { Queryable } from './session.js';

/** Rolls back afterwards, which frees the locks and undoes the settings that `work` has made. */
export async function inReadOnlyTransaction<T>(db: Queryable, work: () => Promise<T>): Promise<T> {
  await db.query('begin read only');
  // On a session that has failed, the first error is the one to report.
  return work().finally(() => db.query('rollback').catch(ignore));
}
