import { messageOf } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import { isFault } from '../connection/faults.js';
import { Session } from '../connection/session.js';
import { begin } from '../connection/transactions.js';
import { CANONICAL_STYLE } from '../formats/key-style.js';
import { MAX_KEYS_BY_NAME, type Rule } from '../formats/rules.js';

/** How long the joins of one batch may keep the other keys waiting. */
const BUDGET_MS = 500;
/** A rule that has failed or been too slow is not tried again for this long. */
const REST_MS = 5000;

// Row security would hide links, so it makes the query fail instead.
const SESSION_SETTINGS = [
  'search_path = pg_catalog, pg_temp',
  'default_transaction_read_only = on',
  'row_security = off',
  'jit = off',
  'enable_seqscan = off',
  'lock_timeout = 50',
  `statement_timeout = ${BUDGET_MS}`,
  ...CANONICAL_STYLE,
].map((setting) => `set ${setting};`);

/** Follows changed rows through users' tables, in a session of its own. */
export class Joins {
  readonly #restingUntil = new WeakMap<Rule, number>();
  #session: Session | undefined;
  #closed = false;
  #inTransaction = false;
  #offlineUntil = 0;
  #leftMs = 0;

  constructor(
    readonly url: string,
    readonly log: Logger,
  ) {}

  /** Takes a snapshot for the joins that follow, and runs `read` in it. Undefined if that fails; then so do the joins. */
  async begin<T>(read: (session: Session) => Promise<T>): Promise<T | undefined> {
    const started = performance.now();
    if (started < this.#offlineUntil) return undefined;
    try {
      const session = this.#session ?? (await this.#connect());
      await session.query(begin('isolation level repeatable read'));
      this.#inTransaction = true;
      const result = await read(session);
      this.#leftMs = BUDGET_MS;
      return result;
    } catch (error) {
      this.#giveUp(error, {});
      // A connection that was merely found closed is opened anew for the next batch.
      if (performance.now() - started > BUDGET_MS) this.#offlineUntil = performance.now() + REST_MS;
      this.#disconnect();
      return undefined;
    }
  }

  /** The texts that the rows lead to. Undefined if they are too many, or cannot be had in time. */
  async follow(rule: Rule, rows: string[][]): Promise<string[][] | undefined> {
    const started = performance.now();
    if (!this.#session || this.#leftMs <= 0 || started < (this.#restingUntil.get(rule) ?? 0))
      return undefined;
    try {
      const columns = (rows[0] ?? []).map((_, at) => rows.map((row) => row[at]));
      const found = await this.#session.query<{ texts: (string | null)[] }>(rule.query ?? '', columns);
      this.#leftMs -= performance.now() - started;
      if (found.length > MAX_KEYS_BY_NAME) return undefined;
      // A NULL equals no parameter.
      return found.map(({ texts }) => texts).filter((texts) => texts.every((text) => text !== null));
    } catch (error) {
      if (!isFault(error, 'lock timeout')) this.#restingUntil.set(rule, performance.now() + REST_MS);
      const remedy = isFault(error, 'cancelled') ? 'see "mcdbridge explain" for a missing index' : undefined;
      this.#giveUp(error, { lookup: rule.pattern, remedy });
      return undefined;
    }
  }

  async end(): Promise<void> {
    this.#leftMs = 0;
    if (!this.#inTransaction) return;
    this.#inTransaction = false;
    await this.#session?.query('rollback').catch(() => this.#disconnect());
  }

  close(): void {
    this.#closed = true;
    this.#disconnect();
  }

  #giveUp(error: unknown, fields: object): void {
    this.#leftMs = 0;
    if (!this.#closed)
      this.log.warn(
        { ...fields, error: messageOf(error) },
        'cannot follow a change to its keys, so the whole lookup is retired',
      );
  }

  async #connect(): Promise<Session> {
    const session = await Session.open(this.url, 'joins', 4 * BUDGET_MS);
    this.#session = session;
    if (this.#closed) session.close();
    await session.query(SESSION_SETTINGS.join(' '));
    return session;
  }

  #disconnect(): void {
    this.#session?.close();
    this.#session = undefined;
  }
}
