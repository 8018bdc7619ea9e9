// The misses of one query, and what is known of how long each takes.
import { Overloaded } from '../../../src/lookups/source/source.js';
import type { Row, Statement } from './statement.js';

const MAX_WAITING = 5000;
/** A batch is sized to take PostgreSQL this long, which is the most that sharing should cost a miss. */
const BATCH_MS = 5;
const MAX_BATCH = 32;
/** This many are worth a round trip. More are spread over the idle connections, since a backend has only one core. */
const FULL_BATCH = 8;
/** The pace is the median of this many batches, so that one slow key or one pause refuses nothing. */
const SAMPLES = 7;
/** Of the time that a miss has left. The rest is for the error in the estimate. */
const USABLE_SHARE = 0.75;

/** One run of a statement, for all the reads that asked for it before it was sent. */
export class Miss {
  readonly row: Promise<Row>;
  resolve!: (row: Row) => void;
  reject!: (error: unknown) => void;
  /** Whether it must share its round trip with no other. */
  alone = false;

  constructor(
    readonly key: string,
    readonly statement: Statement,
    readonly parameters: string[],
    readonly askedAt: number,
    /** That of the last read to join. */
    public deadline: number,
  ) {
    this.row = new Promise((resolve, reject) => {
      [this.resolve, this.reject] = [resolve, reject];
    });
  }
}

export class Lane {
  /** The connections that it is using. */
  running = 0;
  /** Whether a table that it reads was locked when last tried. */
  locked = false;
  #waiting: Miss[] = [];
  readonly #waitingByKey = new Map<string, Miss>();
  readonly #sentKeys = new Map<string, number>();
  /** PostgreSQL's own time for a miss, lately. */
  #serverMs = BATCH_MS;
  /** The time that a miss takes up a connection for. 0 until it is known. */
  #paceMs = 0;
  readonly #samples: number[] = [];

  /** `holdMs` is the longest that a miss waits for the end of an identical one, so that more reads can join it. */
  constructor(readonly holdMs: number) {}

  get length(): number {
    return this.#waiting.length;
  }

  get hasFullBatch(): boolean {
    return this.length + 1 > this.#batchSize(FULL_BATCH);
  }

  #batchSize(wanted: number): number {
    return Math.min(BATCH_MS / this.#serverMs, Math.max(wanted, FULL_BATCH), MAX_BATCH);
  }

  /**
   * A read joins only a query that has not been sent, so it never gets an answer from before it began. Throws if it
   * could not be answered by `deadline`, with `connections` for this lane.
   */
  add(
    statement: Statement,
    parameters: string[],
    now: number,
    deadline: number,
    connections: number,
  ): Promise<Row> {
    const key = parameters.join('\0');
    const known = this.#waitingByKey.get(key);
    if (known?.statement === statement) {
      known.deadline = Math.max(known.deadline, deadline);
      return known.row;
    }
    if (this.length >= MAX_WAITING) throw new Overloaded(`${MAX_WAITING} of its queries are waiting already`);
    if (!this.#isInTime(this.length, now, deadline, connections)) throw this.#tooLate();
    const miss = new Miss(key, statement, parameters, now, deadline);
    this.#waiting.push(miss);
    this.#waitingByKey.set(key, miss);
    return miss.row;
  }

  /** Empty if each waiting miss is held back, or too late. */
  takeBatch(now: number, idleConnections: number): Miss[] {
    const size = this.#batchSize(this.length / idleConnections);
    const [batch, held]: [Miss[], Miss[]] = [[], []];
    let taken = 0;
    for (const miss of this.#waiting) {
      const [first] = batch;
      if (
        first &&
        (batch.length + 1 > size || first.alone || miss.alone || miss.statement !== first.statement)
      )
        break;
      taken++;
      if (miss.deadline <= now || (this.running > 0 && miss.deadline < now + this.#paceMs))
        this.#refuse(miss);
      else if (
        this.#sentKeys.has(miss.key) &&
        now < miss.askedAt + this.holdMs &&
        this.#paceMs < 2 * this.holdMs
      )
        held.push(miss);
      else batch.push(miss);
    }
    this.#waiting.splice(0, taken, ...held);
    for (const miss of batch) {
      this.#forget(miss);
      this.#sentKeys.set(miss.key, (this.#sentKeys.get(miss.key) ?? 0) + 1);
    }
    return batch;
  }

  /** For each batch that was taken, once it has ended. */
  finish(batch: Miss[]): void {
    for (const { key } of batch) {
      const others = (this.#sentKeys.get(key) ?? 1) - 1;
      if (others > 0) this.#sentKeys.set(key, others);
      else this.#sentKeys.delete(key);
    }
  }

  /** They keep their place at the front. */
  putBack(misses: Miss[], alone: boolean): void {
    for (const miss of misses) miss.alone = alone;
    this.#waiting = [...misses, ...this.#waiting];
  }

  noteTime(serverMs: number, paceMs: number): void {
    this.#serverMs = (this.#serverMs + Math.min(serverMs, 10 * BATCH_MS)) / 2;
    if (this.#samples.push(paceMs) > SAMPLES) this.#samples.shift();
    // The first runs also fill PostgreSQL's own caches.
    if (this.#samples.length > 2)
      this.#paceMs = this.#samples.toSorted((a, b) => a - b)[(this.#samples.length - 1) >> 1] ?? 0;
  }

  /** Refuses, from the back, the misses that have no chance any more. */
  shed(now: number, connections: number): void {
    for (let last = this.#waiting.at(-1); last; last = this.#waiting.at(-1)) {
      if (this.#isInTime(this.length - 1, now, now + (last.deadline - now) / USABLE_SHARE, connections))
        return;
      this.#refuse(last);
      this.#waiting.pop();
    }
  }

  /** A miss with a connection to itself is always tried, since nothing else would show that the query is quick again. */
  #isInTime(ahead: number, now: number, deadline: number, connections: number): boolean {
    return (
      ahead + this.running < connections ||
      this.#paceMs * (1 + ahead / connections) <= USABLE_SHARE * (deadline - now)
    );
  }

  #refuse(miss: Miss): void {
    this.#forget(miss);
    miss.reject(this.locked ? new Overloaded('a table that it reads is locked') : this.#tooLate());
  }

  #forget(miss: Miss): void {
    if (this.#waitingByKey.get(miss.key) === miss) this.#waitingByKey.delete(miss.key);
  }

  #tooLate(): Overloaded {
    return new Overloaded(
      `PostgreSQL cannot answer in time, with ${this.length} queries waiting that take ${this.#paceMs.toFixed(1)} ms each`,
    );
  }
}
