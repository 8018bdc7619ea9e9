import { answerWithin } from '../../../src/common/deadline.js';
import { performance } from '../../../src/common/timers.js';
import { LOOKUP_DEADLINE, type QueryHints, type QueryResult } from '../../../src/lookups/source/source.js';
import { ignoring, isFault } from '../connection/faults.js';
import type { Admission } from './admission.js';
import type { Lane } from './lane.js';
import { describe, type Query, type Statement } from './statement.js';

/** A column's type may change at any time, and the parameters' types with it. */
const STATEMENT_LIFE_MS = 2000;
const NO_SUCH_VALUE: QueryResult = { value: undefined, cacheable: false };

interface Described {
  statement: Promise<Statement>;
  /** Infinity while it is being described. */
  keptUntil: number;
}

const laneName = ({ sql, deck }: Query) => (deck ? `${sql}\0${deck.longestPrefix} ${deck.asks}` : sql);

/** Runs lookups' queries, read-only and within a deadline. Behind a pooler it keeps no state in a session. */
export class Queries {
  readonly #lanes = new Map<string, Lane>();
  #described = new Map<string, Described>();
  #asAudited = 'not pg_catalog.pg_is_in_recovery()';
  #catalogState = '';

  constructor(
    readonly admission: Admission,
    /** Told of a query that did not run on what was audited. */
    readonly onStray: () => void,
  ) {}

  /** What is stored under a new epoch must not come from a statement that was made before the migration. */
  followAudit(catalogState: string, asAudited: string): void {
    if (catalogState !== this.#catalogState || asAudited !== this.#asAudited) this.#described = new Map();
    this.#catalogState = catalogState;
    this.#asAudited = asAudited;
  }

  run(query: Query & QueryHints, parameters: string[]): Promise<QueryResult> {
    const { timeoutMs } = this.admission;
    const running = this.#run(query, parameters, performance.now() + timeoutMs, true);
    return answerWithin(query.fillsCache ? 2 * timeoutMs : timeoutMs, running, LOOKUP_DEADLINE);
  }

  async #run(query: Query, given: string[], deadline: number, mayRetry: boolean): Promise<QueryResult> {
    const described = this.#describe(query);
    const statement = await described.statement;
    const { types, styled, maxBytes } = statement;
    const parameters = given.length === types.length ? given : given.slice(0, types.length);
    try {
      // The query itself runs in the database's own time zone and styles.
      const canonical = styled ? await this.#spell(statement, parameters, deadline) : undefined;
      if (styled && !canonical) return NO_SUCH_VALUE;
      const row = await this.admission.run(
        this.#laneOf(laneName(query)),
        statement,
        query.settings ? [...(canonical ?? parameters), ...query.settings.flat()] : (canonical ?? parameters),
        deadline,
      );
      const [value, size, expiresIn, trusted, , matched] = row;
      if (Number(size) > maxBytes) throw new Error(`the value has ${size} bytes; the limit is ${maxBytes}`);
      if (trusted !== 't') this.onStray();
      const texts = canonical ?? row.slice(row.length - types.length);
      const isSpelledRight = parameters.every((text, at) => text === texts[at]);
      return {
        value: value ?? undefined,
        expiresIn: expiresIn === null ? undefined : Number(expiresIn),
        cacheable: trusted === 't' && isSpelledRight,
        ...(matched !== null && { matched }),
        ...(trusted === 't' && !isSpelledRight && { spelling: texts as string[] }),
      };
    } catch (error) {
      // A bad value may be the key's or a row's.
      if (isFault(error, 'bad value') && !styled && !(await this.#spell(statement, parameters, deadline)))
        return NO_SUCH_VALUE;
      const mayBeOutdated = isFault(error, 'undefined', 'invalid', 'denied', 'refused');
      if (!mayRetry || !mayBeOutdated) throw error;
      described.keptUntil = 0;
      return this.#run(query, given, deadline, false);
    }
  }

  #describe(query: Query): Described {
    const { watchesRows = false, foldsCalls = false, deck } = query;
    const name = `${laneName(query)}${+watchesRows}${+foldsCalls}${deck?.plan ? 1 : 0}`;
    const kept = this.#described.get(name);
    if (kept && performance.now() < kept.keptUntil) return kept;
    const [isTrusted, catalogState] = [this.#asAudited, this.#catalogState];
    const statement = this.admission.runTask(this.#laneOf(laneName(query)), (db) =>
      describe(db, query, isTrusted, catalogState),
    );
    const described = { statement, keptUntil: Number.POSITIVE_INFINITY };
    statement.then(
      () => (described.keptUntil = performance.now() + STATEMENT_LIFE_MS),
      () => (described.keptUntil = 0),
    );
    this.#described.set(name, described);
    return described;
  }

  #laneOf(sql: string): Lane {
    const lane = this.#lanes.get(sql) ?? this.admission.newLane();
    this.#lanes.set(sql, lane);
    return lane;
  }

  /** Each parameter as a trigger would format it. Undefined if one is no value of its type at all, like `abc` for an integer. */
  async #spell(
    { spelling, types }: Statement,
    parameters: string[],
    deadline: number,
  ): Promise<string[] | undefined> {
    if (!spelling) return [];
    const row = await this.admission
      .run(this.#laneOf(spelling.text), spelling, parameters, deadline)
      .catch(ignoring('bad value'));
    return row?.slice(-types.length) as string[] | undefined;
  }
}
