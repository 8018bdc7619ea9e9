import { type Queryable, sqlState } from './connect.js';
import type { Step } from './step.js';

/** Well under PostgreSQL's default deadlock_timeout of 1 s. */
const HOLD_MS = 400;

/** One statement for each table that the steps lock, in the strongest mode that any of them needs. */
export function lockStatements(steps: Step[]): string[] {
  const locks = steps.flatMap(({ lock }) => lock ?? []);
  return [...new Set(locks.map(({ table }) => table))].map((table) => {
    const readersToo = locks.some((lock) => lock.table === table && lock.readersToo);
    return `lock table ${table} in ${readersToo ? 'access exclusive' : 'share row exclusive'} mode;`;
  });
}

/**
 * Waiting for one table while holding another could deadlock with a writer, and the writer may be the one to fail.
 * So only the first lock is waited for at length. If a later one is busy, all are given up and that one goes first.
 */
export async function takeLocks(db: Queryable, statements: string[], timeoutMs: number): Promise<void> {
  const deadline = performance.now() + timeoutMs;
  const order = [...statements];
  await db.query('savepoint locking');
  for (let held = 0; held < order.length; ) {
    const waitMs = Math.min(deadline - performance.now(), held === 0 ? timeoutMs : HOLD_MS / order.length);
    try {
      await db.query(`set local lock_timeout = ${Math.max(1, Math.ceil(waitMs))}; ${order[held]}`);
      held++;
    } catch (error) {
      if (sqlState(error) !== '55P03' || held === 0 || performance.now() > deadline) throw error;
      await db.query('rollback to savepoint locking');
      order.push(...order.splice(0, held));
      held = 0;
    }
  }
  await db.query(`release savepoint locking; set local lock_timeout = ${timeoutMs}`);
}
