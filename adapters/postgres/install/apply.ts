// Carries out steps in many short transactions, so that no writer waits for more than one table's worth of them.

import { setTimeout as sleep } from 'node:timers/promises';
import { ignore, messageOf, SetupError } from '../../../src/common/errors.js';
import type { PostgresConfig } from '../../../src/config/schema.js';
import { faultOf, isFault, isOutage } from '../connection/faults.js';
import { type Session, sessionUrl, withSession } from '../connection/session.js';
import { begin } from '../connection/transactions.js';
import { LOCKS } from '../formats/locks.js';
import type { Step } from './step.js';
import { lockStatements, takeLocks } from './table-locks.js';

const STATEMENT_TIMEOUT_MS = 60_000;
/** Of the time that writers may be held up. The rest is for the work. */
const WAITING_SHARE = 0.9;

/** A migration has come between the plan and one of its seals. */
export class Overtaken extends SetupError {}

export function withInstallSession<T>(
  postgres: PostgresConfig,
  use: (db: Session) => Promise<T>,
): Promise<T> {
  return withSession(sessionUrl(postgres), 'install', STATEMENT_TIMEOUT_MS + postgres.lockTimeoutMs, use);
}

/**
 * A second installer waits for the first, and then finds nothing left to do. The lock is held by a transaction on a
 * connection of its own, since a session's lock would stay behind in a pooler.
 */
export function exclusively<T>(
  postgres: PostgresConfig,
  use: (db: Session) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  return withInstallSession(postgres, (holder) =>
    withInstallSession(postgres, async (db) => {
      const close = () => [db, holder].map((session) => session.close());
      signal?.throwIfAborted();
      signal?.addEventListener('abort', close);
      try {
        await holder.query(
          'begin isolation level read committed; set local idle_in_transaction_session_timeout = 0',
        );
        await holder.query(`select pg_advisory_xact_lock(${LOCKS.install})`);
        return await use(db);
      } finally {
        signal?.removeEventListener('abort', close);
      }
    }),
  );
}

/** `maxWaitMs` bounds the wait for a table further than `lockTimeoutMs` does. */
export async function applySteps(
  db: Session,
  steps: Step[],
  postgres: PostgresConfig,
  maxWaitMs = Number.POSITIVE_INFINITY,
): Promise<void> {
  const transactions: Step[][] = [];
  for (const step of steps) {
    const open = transactions.at(-1);
    if (open && open[0]?.transaction === step.transaction) open.push(step);
    else transactions.push([step]);
  }
  for (const [at, together] of transactions.entries()) {
    const outcome =
      at === 0 ? 'Nothing was changed.' : 'The steps before it are done; run the command again for the rest.';
    await inTransaction(db, together, postgres, maxWaitMs).catch(async (error) => {
      await db.query('rollback').catch(ignore);
      throw error instanceof StepFailed
        ? new SetupError(`${error.message}. ${outcome}`, { cause: error.cause })
        : error;
    });
    await pauseAfter(db, together);
  }
}

async function pauseAfter(db: Session, steps: Step[]): Promise<void> {
  let longestMs = 0;
  for (const { pauseMs = 0, pauseIf } of steps)
    if (pauseMs > longestMs && (!pauseIf || (await db.query(pauseIf)).length > 0)) longestMs = pauseMs;
  if (longestMs > 0) await sleep(longestMs);
}

class StepFailed extends Error {}

async function inTransaction(
  db: Session,
  steps: Step[],
  postgres: PostgresConfig,
  maxWaitMs: number,
): Promise<void> {
  const { lockTimeoutMs } = postgres;
  const failed = (step: Pick<Step, 'reason' | 'ifDenied'>) => (error: unknown) => {
    if (isOutage(error)) throw error;
    throw new StepFailed(`${step.reason}, but ${explain(error, step, lockTimeoutMs)}`, { cause: error });
  };
  // Or else mcd.facts is planned anew for each seal, while the writers wait.
  await db.query(`${begin('isolation level read committed')}; set local plan_cache_mode = force_generic_plan; set local jit = off;
    select pg_advisory_xact_lock(${LOCKS.sealing}); set local lock_timeout = ${lockTimeoutMs}`);

  // While we wait for a table, and while we hold it, its writers queue up behind us.
  const locking = steps.filter(({ lock }) => lock && !lock.onlyInScript);
  const giveUpAt = performance.now() + lockTimeoutMs;
  const inTime = async () => {
    if (locking.length > 0)
      await db.query(`set local statement_timeout = ${Math.max(1, Math.ceil(giveUpAt - performance.now()))}`);
  };
  const waitMs = Math.min(maxWaitMs, Math.ceil(WAITING_SHARE * lockTimeoutMs));
  // lock_timeout starts anew for each partition that one statement locks.
  await inTime();
  if (locking[0])
    await takeLocks(db, sessionUrl(postgres), lockStatements(locking), waitMs).catch(failed(locking[0]));
  for (const step of steps) {
    await inTime();
    await db.query(step.sql, step.secret && [step.secret.value]).catch(failed(step));
  }
  for (const step of steps.filter(({ stillFits }) => stillFits)) {
    await inTime();
    const fits = await step
      .stillFits?.(db)
      .catch((error) => (isFault(error, 'setup') ? false : failed(step)(error)));
    if (!fits)
      throw new Overtaken(
        `the schema keeps changing (${step.reason}); run install again when the migration is over`,
      );
  }
  await db.query('commit');
}

function explain(error: unknown, step: Pick<Step, 'ifDenied'>, lockTimeoutMs: number): string {
  switch (faultOf(error)) {
    case 'lock timeout':
    case 'cancelled':
      return `a lock was not free within ${lockTimeoutMs} ms, or would have been held for longer; try again, or raise postgres.lockTimeoutMs`;
    case 'denied':
      return `${messageOf(error)}; ${step.ifDenied ?? 'the role must own the watched tables, and own schema mcd or be able to create it'}`;
    case 'depended on':
      return `${(error as { detail?: string }).detail ?? messageOf(error)}; move or drop that first`;
    default:
      return messageOf(error);
  }
}
