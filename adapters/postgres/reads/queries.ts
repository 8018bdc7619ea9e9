import pg from 'pg';
import { answerWithin } from '../../../src/common/deadline.js';
import { performance } from '../../../src/common/timers.js';
import { LOOKUP_DEADLINE, type QueryResult } from '../../../src/lookups/source/source.js';
import { ignoring, isFault, queryFault } from '../connection/faults.js';
import type { Pool } from '../connection/pool.js';
import { SET_CANONICAL_STYLE } from '../formats/key-style.js';
import { Batches, MissQueue, requireRoom, rollBack } from './batches.js';
import { describe, MAX_VALUE_BYTES, type Query, type Statement, textsOf } from './statement.js';

/** A column's type may change at any time, and the parameters' types with it. */
const STATEMENT_LIFE_MS = 2000;
const NO_SUCH_VALUE: QueryResult = { value: undefined, cacheable: false };

interface Described {
  statement: Promise<Statement>;
  /** Infinity while it is being described. */
  keptUntil: number;
}

/** Runs lookups' queries, read-only and within a deadline. Behind a pooler it keeps no state in a session. */
export class Queries {
  readonly #batches: Batches;
  readonly #queues = new Map<string, MissQueue>();
  #described = new Map<string, Described>();
  #asAudited = 'not pg_catalog.pg_is_in_recovery()';
  #catalogState = '';

  constructor(
    readonly pool: Pool,
    connections: number,
    readonly timeoutMs: number,
    /** Told of a query that did not run on what was audited. */
    readonly onStray: () => void,
  ) {
    this.#batches = new Batches(pool, connections, timeoutMs);
  }

  /** What is stored under a new epoch must not come from a statement that was made before the migration. */
  followAudit(catalogState: string, asAudited: string): void {
    if (catalogState !== this.#catalogState || asAudited !== this.#asAudited) this.#described = new Map();
    this.#catalogState = catalogState;
    this.#asAudited = asAudited;
  }

  run(query: Query, parameters: string[]): Promise<QueryResult> {
    const running = this.#run(query, parameters, performance.now() + this.timeoutMs, true);
    return answerWithin(this.timeoutMs, running, LOOKUP_DEADLINE);
  }

  async inTransaction<T>(work: (db: pg.PoolClient) => Promise<T>): Promise<T> {
    requireRoom(this.pool.waitingCount);
    const deadline = performance.now() + this.timeoutMs;
    const db = await this.pool.connect();
    try {
      const leftMs = Math.max(1, Math.ceil(deadline - performance.now()));
      await db.query(`begin read only; set local statement_timeout = ${leftMs}`);
      const result = await work(db);
      void rollBack(db);
      return result;
    } catch (error) {
      if (error instanceof pg.DatabaseError) void rollBack(db);
      else db.release(true);
      throw queryFault(error, 2 * this.timeoutMs);
    }
  }

  async #run(query: Query, given: string[], deadline: number, mayRetry: boolean): Promise<QueryResult> {
    const described = this.#describe(query);
    const statement = await described.statement;
    const { types, styled } = statement;
    const parameters = given.length === types.length ? given : given.slice(0, types.length);
    // The query itself runs in the database's own time zone and styles.
    const canonical = styled ? await this.#canonical(statement, parameters) : undefined;
    if (styled && !canonical) return NO_SUCH_VALUE;
    try {
      const row = await this.#batches.run(
        this.#queueOf(query.sql),
        statement,
        canonical ?? parameters,
        deadline,
      );
      const [value, size, expiresIn, trusted] = row;
      if (Number(size) > MAX_VALUE_BYTES)
        throw new Error(`the value has ${size} bytes; the limit is ${MAX_VALUE_BYTES}`);
      if (trusted !== 't') this.onStray();
      const texts = canonical ?? row.slice(-types.length);
      return {
        value: value ?? undefined,
        expiresIn: expiresIn === null ? undefined : Number(expiresIn),
        cacheable: trusted === 't' && parameters.every((text, at) => text === texts[at]),
      };
    } catch (error) {
      // A bad value may be the key's or a row's.
      if (isFault(error, 'bad value') && !styled && !(await this.#canonical(statement, parameters)))
        return NO_SUCH_VALUE;
      const mayBeOutdated = isFault(error, 'undefined', 'invalid', 'denied');
      if (!mayRetry || !mayBeOutdated) throw queryFault(error, 2 * this.timeoutMs);
      described.keptUntil = 0;
      return this.#run(query, given, deadline, false);
    }
  }

  #describe(query: Query): Described {
    const kept = this.#described.get(query.sql);
    if (kept && performance.now() < kept.keptUntil) return kept;
    const [isTrusted, catalogState] = [this.#asAudited, this.#catalogState];
    const statement = this.inTransaction((db) => describe(db, query, isTrusted, catalogState));
    const described = { statement, keptUntil: Number.POSITIVE_INFINITY };
    statement.then(
      () => (described.keptUntil = performance.now() + STATEMENT_LIFE_MS),
      () => (described.keptUntil = 0),
    );
    this.#described.set(query.sql, described);
    return described;
  }

  #queueOf(sql: string): MissQueue {
    const queue = this.#queues.get(sql) ?? new MissQueue();
    this.#queues.set(sql, queue);
    return queue;
  }

  /** Each parameter as a trigger would format it. Undefined if one is no value of its type at all, like `abc` for an integer. */
  #canonical({ types }: Statement, parameters: string[]): Promise<string[] | undefined> {
    return this.inTransaction(async (db) => {
      await db.query(SET_CANONICAL_STYLE);
      return (
        await db.query<{ texts: string[] }>(`select array[${textsOf(types)}]::text[] as texts`, parameters)
      ).rows[0]?.texts;
    }).catch(ignoring('bad value'));
  }
}
