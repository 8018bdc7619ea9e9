// The queries that a program has run, and what is known of each. All learning is off the queries' path.

import { ignore, messageOf } from '../../../src/common/errors.js';
import { performance, sleep } from '../../../src/common/timers.js';
import { isOutage } from '../connection/faults.js';
import { Pool, queryable } from '../connection/pool.js';
import { type Queryable, type Session, withSession } from '../connection/session.js';
import { begin } from '../connection/transactions.js';
import { dependenciesIn } from '../formats/learnt.js';
import { literal } from '../formats/literals.js';
import type { TableDependency } from '../formats/rules.js';
import { digest } from '../formats/seal-names.js';
import { type Lesson, learn } from './learn.js';
import { noteFieldClass } from './results.js';
import { lookAround, type Surroundings } from './surroundings.js';

const MAX_QUERIES = 1000;
/** When that many are known, one that has been idle this long makes room. */
const IDLE_MS = 60_000;
/** A text with no parameters may hold its values, and so never come again. It is learnt once it does. */
const MAX_SEEN_ONCE = 2000;
const LOOK_EVERY_MS = 1000;
/** A read waits for a new look once the last is this old. */
const LOOK_LIFE_MS = 3000;
/** Well under the ten minutes after which the database drops rules that nobody has kept. */
const UNCONFIRMED_MS = 60_000;
/** The rules of a query that has been idle this long are left to go. */
const UNUSED_MS = 5 * IDLE_MS;
const TIMEOUT_MS = 1500;
/** After a refusal, which a migration may have ended, and after a fault. */
const RETRY_MS = { refused: 60_000, failed: 1000 };

export interface Learnt extends Lesson {
  /** Of its rules in mcd.learnt, which queries may share. */
  id: string;
  token: string;
  /** All that it was learnt under, as one text. Its values are stored behind that. */
  version: string;
  catalogState: string | undefined;
  dependencies: TableDependency[];
}

export interface Known {
  text: string;
  hits: number;
  misses: number;
  passedOver: number;
  /** Why its last read did not use the cache. */
  reason: string | undefined;
  isPure: boolean;
  learnt: Learnt | undefined;
  usedAt: number;
  learnAt: number;
}

export interface Teaching {
  /** Undefined until an audit has told. */
  poolTables(): Promise<string[] | undefined>;
  catalogState(): string | undefined;
}

export class Learner {
  /** By their texts, the longest idle first. */
  readonly queries = new Map<string, Known>();
  /** Reads of texts that are not among those. */
  untracked = 0;
  fingerprint: string | undefined;
  readonly #url: string;
  readonly #teaching: Teaching;
  readonly #pool: Pool;
  readonly #db: Queryable;
  readonly #seenOnce = new Set<string>();
  readonly #waiting = new Set<Known>();
  #learning: Promise<void> | undefined;
  #looking: Promise<void> | undefined;
  #lookedAt = Number.NEGATIVE_INFINITY;
  /** When the last look began that got an answer. */
  #confirmedAt = Number.NEGATIVE_INFINITY;
  #closed = false;

  constructor(url: string, teaching: Teaching) {
    [this.#url, this.#teaching] = [url, teaching];
    this.#pool = new Pool(url, 'learner', 1, TIMEOUT_MS);
    this.#db = queryable({
      query: async (...request) => {
        const result = await this.#pool.query(...request);
        noteFieldClass(result);
        return result;
      },
    });
  }

  /** Notes a use, and has the query learnt if that is due. Undefined if it is not tracked. */
  use(text: string, hasParameters: boolean): Known | undefined {
    const now = performance.now();
    const known = this.queries.get(text) ?? this.#admit(text, hasParameters, now);
    if (!known) return void this.untracked++;
    if (now - known.usedAt > IDLE_MS / 2 && this.queries.delete(text))
      this.queries.set(text, Object.assign(known, { usedAt: now }));
    if (known.learnt && known.learnt.catalogState !== this.#teaching.catalogState()) this.#forget(known);
    if (!known.learnt && now >= known.learnAt) this.#queue(known);
    return known;
  }

  /** Keeps what is learnt true while it is in use, and asks nothing while it is not. A read must wait for the result. */
  catchUp(): Promise<void> | undefined {
    const age = performance.now() - this.#lookedAt;
    if (age > LOOK_EVERY_MS) this.#looking ??= this.#look().finally(() => (this.#looking = undefined));
    return age > LOOK_LIFE_MS ? this.#looking : undefined;
  }

  /** Whether it has been unable to look for so long that rules or rights may be gone. */
  get isUnconfirmed(): boolean {
    return performance.now() - this.#confirmedAt > UNCONFIRMED_MS;
  }

  /** Resolves after a look that began after this call. */
  async lookAgain(): Promise<void> {
    await Promise.all([this.#looking, this.#learning]);
    await this.#look();
  }

  /** Resolves once nothing waits to be learnt. */
  async idle(): Promise<void> {
    await this.#learning;
  }

  dependenciesOf(id: string): TableDependency[] | undefined {
    for (const { learnt } of this.queries.values()) if (learnt?.id === id) return learnt.dependencies;
    return undefined;
  }

  async close(): Promise<void> {
    this.#closed = true;
    await Promise.all([this.#learning, this.#pool.end()]);
  }

  #admit(text: string, hasParameters: boolean, now: number): Known | undefined {
    if (this.queries.size >= MAX_QUERIES) {
      const [oldest] = this.queries.values();
      if (!oldest || now - oldest.usedAt < IDLE_MS) return undefined;
      this.queries.delete(oldest.text);
    }
    const name = hasParameters ? undefined : digest(text);
    if (name && !this.#seenOnce.delete(name)) {
      if (this.#seenOnce.size >= MAX_SEEN_ONCE) this.#seenOnce.clear();
      return void this.#seenOnce.add(name);
    }
    const counts = { hits: 0, misses: 0, passedOver: 0 };
    const known = {
      text,
      ...counts,
      reason: 'it is being learnt',
      isPure: false,
      learnt: undefined,
      usedAt: now,
      learnAt: 0,
    };
    this.queries.set(text, known);
    return known;
  }

  #forget(known: Known): void {
    Object.assign(known, {
      learnt: undefined,
      isPure: false,
      learnAt: 0,
      reason: 'it is being learnt again',
    });
  }

  #queue(known: Known): void {
    known.learnAt = Number.POSITIVE_INFINITY;
    this.#waiting.add(known);
    this.#learning ??= this.#learnAll().finally(() => (this.#learning = undefined));
  }

  /** Never rejects. */
  async #learnAll(): Promise<void> {
    const fail = (known: Known, reason: string) =>
      Object.assign(known, { reason, learnAt: performance.now() + RETRY_MS.failed });
    try {
      const tables = await this.#teaching.poolTables();
      if (!tables) throw new Error('pool.tables are not installed, or PostgreSQL does not answer');
      await withSession(this.#url, 'learner', 4 * TIMEOUT_MS, async (db) => {
        for (const known of this.#waiting) {
          if (this.#closed) return;
          const startedAt = performance.now();
          await this.#learn(db, known, tables).catch((error) =>
            isOutage(error)
              ? Promise.reject(error)
              : fail(known, `it cannot be learnt now: ${messageOf(error)}`),
          );
          this.#waiting.delete(known);
          // Parsing is heavy, and the program's own queries come first.
          if (this.#waiting.size > 0) await sleep(performance.now() - startedAt);
        }
      });
    } catch (error) {
      for (const known of this.#waiting) fail(known, messageOf(error));
    }
    // One that was queued while the session closed gets its turn with its next use.
    for (const known of this.#waiting) if (known.learnAt === Number.POSITIVE_INFINITY) known.learnAt = 0;
    this.#waiting.clear();
  }

  async #learn(db: Session, known: Known, poolTables: string[], keepsGuards = true): Promise<void> {
    const catalogState = this.#teaching.catalogState();
    let lesson = await learn(db, known.text, poolTables, keepsGuards);
    if (!('reason' in lesson)) {
      // Only a lesson from after the look is sure to be no older than it.
      const [{ relations }, before] = [lesson, await lookAround(this.#db, lesson.relations, [])];
      lesson = await learn(db, known.text, poolTables, keepsGuards);
      if (!('reason' in lesson)) {
        if (lesson.relations.join() !== relations.join()) throw new Error('the schema is changing');
        const row = await this.#register(db, lesson);
        if (!row && keepsGuards) return this.#learn(db, known, poolTables, false);
        if (row) {
          const dependencies = dependenciesIn(lesson.rules, lesson.tables, row.id);
          const version = versionOf({ ...lesson, ...row }, before);
          known.learnt = { ...lesson, ...row, catalogState, dependencies, version };
          this.fingerprint = before.fingerprint;
        } else lesson = { isPure: true, reason: 'the database holds as many learnt queries as it may' };
      }
    }
    known.isPure = lesson.isPure;
    if ('reason' in lesson)
      Object.assign(known, { reason: lesson.reason, learnAt: performance.now() + RETRY_MS.refused });
    else known.reason = undefined;
  }

  /** Undefined if there is no room. */
  async #register(db: Session, { rules }: Lesson): Promise<{ id: string; token: string } | undefined> {
    // The role may be read-only by default.
    await db.query(begin('read write isolation level read committed'));
    const [row] = await db
      .query<{ id: string; token: string }>(`select * from mcd.learn(${literal(JSON.stringify(rules))})`)
      .finally(() => db.query('commit').catch(ignore));
    return row;
  }

  /** While PostgreSQL is out of reach, what is cached is served, as for lookups. */
  async #look(): Promise<void> {
    const askedAt = performance.now();
    for (const known of this.queries.values())
      if (known.learnt && askedAt - known.usedAt > UNUSED_MS) this.#forget(known);
    const all = [...this.queries.values()].flatMap((known) =>
      known.learnt ? { known, learnt: known.learnt } : [],
    );
    try {
      const relations = new Set(all.flatMap(({ learnt }) => learnt.relations));
      const now = await lookAround(
        this.#db,
        [...relations],
        [...new Set(all.map(({ learnt }) => learnt.id))],
      );
      const tokens = new Set(now.tokens);
      for (const { known, learnt } of all)
        if (
          known.learnt === learnt &&
          !(tokens.has(learnt.token) && learnt.version === versionOf(learnt, now))
        )
          this.#forget(known);
      this.fingerprint = now.fingerprint;
      this.#lookedAt = this.#confirmedAt = askedAt;
    } catch (error) {
      if (!isOutage(error)) for (const { known } of all) this.#forget(known);
      this.#lookedAt = performance.now();
    }
  }
}

function versionOf(
  { meaning, relations, token }: Lesson & { token: string },
  { session, versions }: Surroundings,
): string {
  return digest(meaning, token, session, ...relations.map((name) => versions[name]));
}
