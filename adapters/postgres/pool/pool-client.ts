// One of the pool's connections. It knows when the cache may answer in its place.
import pg from 'pg';
import { ignore } from '../../../src/common/errors.js';
import { isTraced } from '../../../src/lookups/source/tracing.js';
import { answer, countPassedOver, passOver, settle } from './answer.js';
import type { Known } from './learner.js';
import type { Load, QueryCache } from './query-cache.js';
import { AS_TEXT } from './results.js';
import {
  configOf,
  leavesSessionAlone,
  mayBeRead,
  mayChangeSchema,
  type Request,
  toRequest,
} from './statements.js';
import { SELECT_FINGERPRINT } from './surroundings.js';

const IDLE = 'I';

export class CachingClient extends pg.Client {
  /** Undefined if a statement may have changed its session since it was last looked at. */
  fingerprint: string | undefined;
  hasOwnParsers = false;
  readonly #cache: QueryCache;
  #status = IDLE;
  /** Statements that PostgreSQL has not finished. */
  #running = 0;
  #mayWrite = false;
  /** Until the end of the transaction that may have done so. */
  #mayMigrate = false;
  /** Those of named statements that the cache has answered, and that pg therefore does not know. */
  readonly #texts = new Map<unknown, string>();
  /** Later statements wait for a read that is with the cache, since its miss must not be sent after them. */
  #turn: Promise<unknown> | undefined;

  constructor(config: pg.ClientConfig, cache: QueryCache) {
    super(config);
    this.#cache = cache;
    this.on('drain', () => (this.#running = 0));
    // Before pg's own listener, which hands the caller its result.
    this.connection.on('readyForQuery', ({ status }: { status: string }) => {
      this.#status = status;
      this.#running = Math.max(0, this.#running - 1);
      if (this.#mayWrite) cache.writes++;
      this.#mayWrite &&= this.#running > 0;
      if (this.#mayMigrate && status === IDLE) cache.migrations++;
      this.#mayMigrate &&= this.#running > 0 || status !== IDLE;
    });
  }

  override setTypeParser: pg.Client['setTypeParser'] = (...parts: unknown[]) => {
    this.hasOwnParsers = true;
    Reflect.apply(pg.Client.prototype.setTypeParser, this, parts);
  };

  override query = ((...parts: unknown[]) => {
    const config = configOf(parts);
    const { text, name, values, submit, callback } = config;
    if (text === undefined && !submit && this.#texts.has(name))
      return Reflect.apply(this.query, this, [{ ...config, text: this.#texts.get(name) }]);
    const known = mayBeRead(text)
      ? this.#cache.learner.use(text, Array.isArray(values) && values.length > 0)
      : undefined;
    const request = known?.learnt && this.#isIdle ? toRequest(config) : undefined;
    if (known && request)
      return settle(
        this.#inTurn(() => this.#read(known, request)),
        callback,
      );

    const reason = this.#isIdle
      ? 'it asks for a cursor or binary results'
      : 'it ran in a transaction, or behind another statement';
    // pg's pool always passes a callback, and a trace needs a promise.
    const isTraceable = known && isTraced() && !submit;
    if (known && !isTraceable) countPassedOver(known, reason);
    const sendNow = () => this.#send(isTraceable ? [{ ...config, callback: undefined }] : parts, text, known);
    const send = () =>
      isTraceable ? settle(passOver(known, reason, sendNow as () => Promise<unknown>), callback) : sendNow();
    if (!this.#turn) return send();
    const sent = this.#inTurn(async () => ({ returned: send() }));
    if (!submit && !callback) return sent.then(({ returned }) => returned);
    sent.catch((error) => this.emit('error', error));
    return submit && parts[0];
  }) as pg.Client['query'];

  /** For a miss. */
  async load(request: Request, known: Known): ReturnType<Load> {
    const isCacheable = await this.#isUnchanged();
    return { result: await this.run({ ...request, ...AS_TEXT }, known), isCacheable };
  }

  /** Neither counted nor cached. */
  run(config: pg.QueryConfig, known: Pick<Known, 'isPure'>): Promise<pg.QueryResult> {
    return this.#send([config], config.text, known) as Promise<pg.QueryResult>;
  }

  get #isIdle(): boolean {
    return (
      this.#status === IDLE &&
      this.#running === 0 &&
      !this.#turn &&
      Reflect.get(this, '_queryable') &&
      !Reflect.get(this, '_ending')
    );
  }

  #inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.#turn ? this.#turn.then(work) : work();
    const done = () => {
      if (this.#turn === turn) this.#turn = undefined;
    };
    const turn = result.then(done, done);
    this.#turn = turn;
    return result;
  }

  async #read(known: Known, request: Request): Promise<pg.QueryResult> {
    const types = { getTypeParser: this.getTypeParser.bind(this) } as pg.CustomTypesConfig;
    const direct = () => this.run(request, known);
    if (request.name) this.#texts.set(request.name, request.text);
    if (!(await this.#isUnchanged())) return passOver(known, 'its session has been changed', direct);
    return answer(this.#cache, known, request, types, () => this.load(request, known), direct);
  }

  async #isUnchanged(): Promise<boolean> {
    if (this.#status !== IDLE || this.#running > 0) return false;
    if (this.fingerprint === undefined) {
      const found = await this.run({ text: SELECT_FINGERPRINT, ...AS_TEXT }, { isPure: true }).catch(ignore);
      this.fingerprint = found?.rows[0][0];
    }
    return this.fingerprint !== undefined && this.fingerprint === this.#cache.learner.fingerprint;
  }

  #send(parts: unknown[], text: unknown, known: Pick<Known, 'isPure'> | undefined): unknown {
    if (!known?.isPure) {
      // An error reaches its caller before the server is ready again, and may follow a commit.
      this.#cache.writes++;
      this.#mayWrite = true;
      if (!leavesSessionAlone(text)) {
        this.fingerprint = undefined;
        this.#mayMigrate ||= mayChangeSchema(text);
      }
    }
    const returned = Reflect.apply(pg.Client.prototype.query, this, parts);
    this.#running++;
    return returned;
  }
}
