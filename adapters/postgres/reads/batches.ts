// Misses of one lookup that arrive together share a round trip, as long as its query is quick.

import pg from 'pg';
import { ignore } from '../../../src/common/errors.js';
import { clearTimeout, nextTick, performance, setTimeout } from '../../../src/common/timers.js';
import { isFault } from '../connection/faults.js';
import type { Pool } from '../connection/pool.js';
import { runPipeline } from './pipeline.js';
import type { Row, Statement } from './statement.js';

const MAX_WAITING = 5000;
/** A batch is sized to take PostgreSQL this long, which is the most that sharing should cost a miss. */
const BATCH_MS = 5;
const MAX_BATCH = 32;
/** Of the deadline. After that, each miss of a batch runs alone, so that a slow key fails no other. */
const PATIENCE_SHARE = 1 / 4;
/** With this many batches under way, one that is not full waits a millisecond for more misses. */
const BUSY = 2;

interface Miss {
  statement: Statement;
  parameters: string[];
  deadline: number;
  alone: boolean;
  resolve(row: Row): void;
  reject(error: unknown): void;
}

/** The misses of one query. */
export class MissQueue {
  readonly waiting: Miss[] = [];
  /** How long PostgreSQL has lately taken for one. */
  #msEach = BATCH_MS;

  get #size(): number {
    return Math.min(BATCH_MS / this.#msEach, MAX_BATCH);
  }

  get hasFullBatch(): boolean {
    return this.waiting.length + 1 > this.#size;
  }

  /** Those whose time is up have had their error. */
  takeBatch(now: number): Miss[] {
    const size = this.#size;
    const batch: Miss[] = [];
    let taken = 0;
    for (const miss of this.waiting) {
      const [first] = batch;
      if (
        first &&
        (batch.length + 1 > size || first.alone || miss.alone || miss.statement !== first.statement)
      )
        break;
      if (miss.deadline > now) batch.push(miss);
      taken++;
    }
    this.waiting.splice(0, taken);
    return batch;
  }

  noteTime(msEach: number): void {
    this.#msEach = (this.#msEach + Math.min(msEach, 10 * BATCH_MS)) / 2;
  }
}

export class Batches {
  /** Those with misses waiting, in the order of their turns. */
  readonly #queues = new Set<MissQueue>();
  #waiting = 0;
  #running = 0;
  #scheduled = false;
  #gathering: NodeJS.Timeout | undefined;

  constructor(
    readonly pool: Pool,
    readonly connections: number,
    readonly timeoutMs: number,
  ) {}

  /** The query starts after this call. Past `deadline` it may never settle. */
  run(queue: MissQueue, statement: Statement, parameters: string[], deadline: number): Promise<Row> {
    return new Promise((resolve, reject) => {
      requireRoom(this.#waiting);
      queue.waiting.push({ statement, parameters, deadline, alone: false, resolve, reject });
      this.#added(queue, 1);
    });
  }

  #added(queue: MissQueue, count: number): void {
    this.#waiting += count;
    this.#queues.add(queue);
    if (this.#scheduled) return;
    this.#scheduled = true;
    nextTick(() => {
      this.#scheduled = false;
      this.#dispatch();
    });
  }

  #dispatch(hasGathered = false): void {
    for (const queue of this.#queues) {
      if (this.#running >= this.connections) return;
      if (!hasGathered && this.#running >= BUSY && !queue.hasFullBatch) {
        this.#gathering ??= setTimeout(() => {
          this.#gathering = undefined;
          this.#dispatch(true);
        }, 1);
        continue;
      }
      const before = queue.waiting.length;
      const batch = queue.takeBatch(performance.now());
      this.#waiting -= before - queue.waiting.length;
      this.#queues.delete(queue);
      if (queue.waiting.length > 0) this.#queues.add(queue);
      if (batch.length === 0) continue;
      this.#running++;
      void this.#send(queue, batch).then(() => {
        this.#running--;
        this.#dispatch();
      });
    }
  }

  /** Never rejects. */
  async #send(queue: MissQueue, batch: Miss[]): Promise<void> {
    const { statement, deadline } = batch[0] as Miss;
    const isShared = batch.length > 1;
    const patienceMs = this.timeoutMs * PATIENCE_SHARE;
    let answered = 0;
    let handedBack = false;
    const handBack = (alone: boolean) => {
      const rest = handedBack ? [] : batch.slice(answered);
      handedBack = true;
      queue.waiting.unshift(...rest.map((miss) => ({ ...miss, alone })));
      this.#added(queue, rest.length);
    };
    let db: pg.PoolClient | undefined;
    let timer: NodeJS.Timeout | undefined;
    try {
      db = await this.pool.connect();
      if (isShared) timer = setTimeout(() => handBack(true), patienceMs);
      const leftMs = isShared ? patienceMs : deadline - performance.now();
      const parameterSets = batch.map(({ parameters }) => parameters);
      await runPipeline(db, statement, parameterSets, Math.max(1, Math.ceil(leftMs)), (row) => {
        batch[answered++]?.resolve(row);
        if (answered === batch.length) queue.noteTime((1000 * Number(row[4])) / answered);
      });
      db.release();
    } catch (error) {
      if (!db || !(error instanceof pg.DatabaseError)) {
        db?.release(true);
        if (!handedBack) for (const miss of batch) miss.reject(error);
        return;
      }
      const wasSlow = isFault(error, 'cancelled');
      if (wasSlow) queue.noteTime(this.timeoutMs);
      if (!(wasSlow && isShared)) batch[answered++]?.reject(error);
      handBack(wasSlow);
      await rollBack(db);
    } finally {
      clearTimeout(timer);
    }
  }
}

/** Throws if no more lookups may join those that are `waiting`. */
export function requireRoom(waiting: number): void {
  if (waiting >= MAX_WAITING) throw new Error(`${MAX_WAITING} lookups are waiting already`);
}

export function rollBack(db: pg.PoolClient): Promise<void> {
  return db
    .query('rollback')
    .then(
      () => db.release(),
      (error) => db.release(error),
    )
    .catch(ignore);
}
