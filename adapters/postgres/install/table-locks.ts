import { setTimeout as sleep } from 'node:timers/promises';
import { ignore } from '../../../src/common/errors.js';
import { isFault } from '../connection/faults.js';
import { backendPid, type Queryable, Session } from '../connection/session.js';
import type { Step } from './step.js';

/** Well under PostgreSQL's default deadlock_timeout of 1 s. */
const WATCH_MS = 100;

const CANCEL_IF_DEADLOCKED = `
  with recursive blockers (pid) as (
    select unnest(pg_blocking_pids($1)) union select unnest(pg_blocking_pids(pid)) from blockers
  )
  select pg_cancel_backend(pid) from blockers where pid = $1`;

/** One statement for each table that the steps lock, in the strongest mode that any of them needs. */
export function lockStatements(steps: Step[]): string[] {
  const locks = steps.flatMap(({ lock }) => lock ?? []);
  return [...new Set(locks.map(({ table }) => table))].map((table) => {
    const readersToo = locks.some((lock) => lock.table === table && lock.readersToo);
    return `lock table ${table} in ${readersToo ? 'access exclusive' : 'share row exclusive'} mode;`;
  });
}

/**
 * Waiting for one table while holding another can deadlock with a writer, and PostgreSQL may pick the writer to fail.
 * So a second session watches for that, and cancels our wait first. We let go of all, and start with the busy table.
 */
export async function takeLocks(
  db: Queryable,
  url: string,
  statements: string[],
  timeoutMs: number,
): Promise<void> {
  if (statements.length === 0) return;
  const pid = await backendPid(db);
  const locked = new AbortController();
  cancelDeadlocks(url, pid, locked.signal).catch(ignore);
  const deadline = performance.now() + timeoutMs;
  const order = [...statements];
  await db.query('savepoint locking');
  try {
    for (let held = 0; held < order.length; ) {
      const waitMs = Math.max(1, Math.ceil(deadline - performance.now()));
      try {
        await db.query(`set local lock_timeout = ${waitMs}; ${order[held]}`);
        held++;
      } catch (error) {
        if (!isFault(error, 'cancelled', 'deadlock') || performance.now() > deadline) throw error;
        await db.query('rollback to savepoint locking');
        order.push(...order.splice(0, held));
        held = 0;
      }
    }
  } finally {
    locked.abort();
  }
  await db.query(`release savepoint locking; set local lock_timeout = ${timeoutMs}`);
}

/** Connects only once there has been a wait, and ends by rejecting. */
async function cancelDeadlocks(url: string, pid: number, signal: AbortSignal): Promise<never> {
  await sleep(WATCH_MS, undefined, { signal });
  const watcher = await Session.open(url, 'install', 10 * WATCH_MS);
  try {
    for (;;) {
      await watcher.query(CANCEL_IF_DEADLOCKED, [pid]);
      await sleep(WATCH_MS, undefined, { signal });
    }
  } finally {
    watcher.close();
  }
}
