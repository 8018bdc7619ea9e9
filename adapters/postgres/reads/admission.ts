// Decides which queries get a connection, for every way of reading. What is started has its whole time to finish, and
// what could not be answered in time is refused at once. Quick misses that arrive together share a round trip.

import pg from 'pg';
import { ignore } from '../../../src/common/errors.js';
import { clearTimeout, performance, setImmediate, setTimeout } from '../../../src/common/timers.js';
import { Overloaded } from '../../../src/lookups/source/source.js';
import { isFault, queryFault } from '../connection/faults.js';
import { begin } from '../connection/transactions.js';
import type { Connection, Connections } from './connections.js';
import { Lane, type Miss } from './lane.js';
import { runPipeline } from './pipeline.js';
import type { Row, Statement } from './statement.js';

/** Of the deadline. After that, each miss of a batch runs alone, so that a slow key fails no other. */
const PATIENCE_SHARE = 1 / 4;
/** With this many batches under way, one that is not full waits a millisecond for more misses. */
const BUSY = 2;
/** A query gives its connection back if a table is locked for longer. It then waits here, where it holds up no other. */
const LOCK_WAIT_MS = 50;
/** All the lanes that wait for a lock share one connection, on which they take turns of this length. */
const LOCK_TURN_MS = 250;

/** Work other than a miss, such as describing the query. It goes ahead of the lane's misses, which need its result. */
interface Task {
  deadline: number;
  run(client: pg.PoolClient): Promise<void>;
  reject(error: unknown): void;
}

export class Admission {
  /** Those with work waiting, in the order of their turns. */
  readonly #turns = new Set<Lane>();
  readonly #tasks = new Map<Lane, Task[]>();
  #running = 0;
  #waitsForLock = false;
  #scheduled = false;
  #gathering: NodeJS.Timeout | undefined;

  constructor(
    readonly connections: Connections,
    readonly timeoutMs: number,
  ) {}

  newLane(): Lane {
    return new Lane(this.timeoutMs * PATIENCE_SHARE);
  }

  /** The query starts after this call. Throws or rejects with `Overloaded` if it cannot end by `deadline`. */
  run(lane: Lane, statement: Statement, parameters: string[], deadline: number): Promise<Row> {
    const row = lane.add(statement, parameters, performance.now(), deadline, this.#shareOf(lane));
    this.#schedule(lane);
    return row;
  }

  /** In a read-only transaction, which is rolled back. */
  runTask<T>(lane: Lane, work: (client: pg.PoolClient) => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const task = {
        deadline: performance.now() + this.timeoutMs,
        run: (client: pg.PoolClient) => work(client).then(resolve),
        reject,
      };
      this.#tasks.set(lane, [...(this.#tasks.get(lane) ?? []), task]);
      this.#schedule(lane);
    });
  }

  /** The last connection is kept for a lane that has none, so that no lookup can take them all. */
  get #mostForOne(): number {
    const { ceiling } = this.connections;
    return ceiling > 2 ? ceiling - 1 : ceiling;
  }

  #shareOf(lane: Lane): number {
    return Math.max(lane.running, this.#mostForOne / (this.#turns.size + Number(!this.#turns.has(lane))));
  }

  #schedule(lane: Lane): void {
    this.#turns.add(lane);
    this.#dispatchSoon();
  }

  /** After every socket that is ready has been read, so that a busy process sends fewer, larger batches. */
  #dispatchSoon(): void {
    if (this.#scheduled) return;
    this.#scheduled = true;
    setImmediate(() => {
      this.#scheduled = false;
      this.#dispatch();
    });
  }

  #dispatchIn(ms: number): void {
    this.#gathering ??= setTimeout(() => {
      this.#gathering = undefined;
      this.#dispatch(true);
    }, ms);
  }

  #dispatch(hasGathered = false): void {
    for (const lane of this.#turns) {
      if (this.#running >= this.connections.limit) return;
      if (lane.locked ? this.#waitsForLock : lane.running > 0 && this.#running >= this.#mostForOne) continue;
      const task = this.#tasks.get(lane)?.shift();
      if (!task && !hasGathered && this.#running >= BUSY && !lane.hasFullBatch) {
        this.#dispatchIn(1);
        continue;
      }
      const batch = task
        ? []
        : lane.takeBatch(performance.now(), Math.max(1, this.#mostForOne - this.#running));
      if (!task && batch.length === 0) {
        if (lane.length > 0) this.#dispatchIn(1);
        else this.#turns.delete(lane);
        continue;
      }
      this.#turns.delete(lane);
      if (this.#tasks.get(lane)?.length === 0) this.#tasks.delete(lane);
      if (lane.length > 0 || this.#tasks.has(lane)) this.#turns.add(lane);
      void this.#takeTurn(lane, task ? this.#taskWork(lane, task) : this.#batchWork(lane, batch)).then(() => {
        lane.finish(batch);
        lane.shed(performance.now(), this.#shareOf(lane));
        this.#dispatchSoon();
      });
    }
  }

  /** Never rejects. */
  async #takeTurn(lane: Lane, work: Work): Promise<void> {
    const wasLocked = lane.locked;
    this.#running++;
    lane.running++;
    this.#waitsForLock ||= wasLocked;
    let connection: Connection | undefined;
    try {
      const limit = this.connections.limit;
      connection = await this.connections.take();
      if (!connection) return work.putBack();
      if (this.connections.limit > limit) this.#dispatch();
      await work.run(connection, Math.min(wasLocked ? LOCK_TURN_MS : LOCK_WAIT_MS, this.timeoutMs));
      lane.locked = false;
      connection.client.release();
    } catch (error) {
      lane.locked = isFault(error, 'lock timeout');
      const isUsable = connection && error instanceof pg.DatabaseError;
      if (lane.locked) work.putBack();
      else work.fail(queryFault(error, 2 * this.timeoutMs), Boolean(isUsable));
      if (connection) await this.#giveBack(connection, Boolean(isUsable));
    } finally {
      this.#running--;
      lane.running--;
      if (wasLocked) this.#waitsForLock = false;
    }
  }

  async #giveBack({ client }: Connection, isUsable: boolean): Promise<void> {
    if (isUsable && (await client.query('rollback').catch(ignore))) client.release();
    else this.connections.drop(client);
  }

  #taskWork(lane: Lane, task: Task): Work {
    return {
      run: async ({ client }, lockWaitMs) => {
        await client.query(
          `${begin('read only')}; set local statement_timeout = ${this.timeoutMs}; set local lock_timeout = ${lockWaitMs}`,
        );
        await task.run(client);
        await client.query('rollback');
      },
      putBack: () => {
        if (performance.now() > task.deadline)
          return task.reject(new Overloaded('a table that it reads is locked, or no connection is free'));
        this.#tasks.set(lane, [task, ...(this.#tasks.get(lane) ?? [])]);
        this.#schedule(lane);
      },
      fail: task.reject,
    };
  }

  #batchWork(lane: Lane, batch: Miss[]): Work {
    const isShared = batch.length > 1;
    const patienceMs = Math.ceil(this.timeoutMs * PATIENCE_SHARE);
    let answered = 0;
    let isPutBack = false;
    const putBack = (alone = false) => {
      if (!isPutBack) lane.putBack(batch.slice(answered), alone);
      isPutBack = true;
      this.#schedule(lane);
    };
    return {
      async run(connection, lockWaitMs) {
        const startedAt = performance.now();
        const timer = isShared ? setTimeout(() => putBack(true), patienceMs) : undefined;
        const limits = { statementMs: isShared ? patienceMs : patienceMs / PATIENCE_SHARE, lockWaitMs };
        const parameterSets = batch.map(({ parameters }) => parameters);
        await runPipeline(connection, (batch[0] as Miss).statement, parameterSets, limits, (row) => {
          batch[answered++]?.resolve(row);
          if (answered === batch.length && !lane.locked)
            lane.noteTime((1000 * Number(row[4])) / answered, (performance.now() - startedAt) / answered);
        }).finally(() => clearTimeout(timer));
      },
      putBack,
      fail: (error, isOfOneMiss) => {
        const wasSlow = isFault(error, 'cancelled');
        if (wasSlow) lane.noteTime(this.timeoutMs, this.timeoutMs / batch.length);
        if (!isOfOneMiss) for (const miss of isPutBack ? [] : batch) miss.reject(error);
        else {
          if (!(wasSlow && isShared)) batch[answered++]?.reject(error);
          putBack(wasSlow);
        }
      },
    };
  }
}

/** One turn on a connection. */
interface Work {
  run(connection: Connection, lockWaitMs: number): Promise<void>;
  /** What is left of it must wait for another turn. */
  putBack(): void;
  /** `isOfOneMiss` if the server has refused a statement, as against the connection having failed. */
  fail(error: unknown, isOfOneMiss: boolean): void;
}
