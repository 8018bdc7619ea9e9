// Asks the database what has been committed and is not in memcached yet.

import { within } from '../../../src/common/deadline.js';
import { SetupError } from '../../../src/common/errors.js';
import { pollUntil } from '../../../src/common/poll.js';
import type { Deliveries, OwnWork, PendingWork } from '../../../src/lookups/source/source.js';
import { isFault } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';

/** mcd.pending_work() lists one more than this of each table. */
const MAX_LISTED = 500;
/** Even with no time to wait, `settled` connects and looks once. */
const FIRST_LOOK_MS = 2000;

const OWN_WORK = `
  select exists (select from mcd.outbox where id <= $1) or exists (select from mcd.parked) as "any",
         exists (select from mcd.outbox where id <= $1 and (key is null or key = any ($2)))
           or exists (select from mcd.parked where server = any ($3) and (key is null or key = any ($2))) as "onKeys"`;

export class PostgresDeliveries implements Deliveries {
  readonly db: Queryable;

  constructor(db: Queryable) {
    this.db = { query: (query, values) => db.query(query, values).catch(explain) as Promise<never[]> };
  }

  async pendingWork(): Promise<PendingWork> {
    const { work } = await queryRow<{
      work: { sweeping: boolean; rows: [key: string | null, id: number, stuck: boolean][] } | null;
    }>(this.db, 'select mcd.pending_work() as work');
    if (!work) return [];
    if (work.sweeping || work.rows.length > MAX_LISTED || work.rows.some(([key]) => key === null))
      return 'everything';
    return work.rows.map(([key, id, stuck]) => ({
      key: Buffer.from(key ?? '', 'hex').toString('latin1'),
      id,
      stuck,
    }));
  }

  settled(timeoutMs: number): Promise<boolean> {
    const waiting = this.#awaitDelivery(performance.now() + timeoutMs);
    return within(Math.max(timeoutMs, FIRST_LOOK_MS), waiting, () => false);
  }

  async #awaitDelivery(giveUpAt: number): Promise<boolean> {
    const { lastId, askedAt } = await queryRow<{ lastId: string | null; askedAt: string }>(
      this.db,
      `select mcd.last_queued() as "lastId", to_json(clock_timestamp()) as "askedAt"`,
    );
    const isDelivered = async () =>
      (await this.db.query('select where mcd.is_delivered($1, $2)', [lastId, askedAt])).length > 0;
    return (await isDelivered()) || pollUntil(isDelivered, giveUpAt);
  }

  async awaitOwnWork({ lastId, keys, servers, timeoutMs }: OwnWork): Promise<'all' | 'keys' | 'timeout'> {
    let state = { any: true, onKeys: true };
    const keysAreClear = async () => {
      state = await queryRow(this.db, OWN_WORK, [lastId, keys, servers]);
      return !state.onKeys;
    };
    const giveUpAt = performance.now() + timeoutMs;
    if (!(await keysAreClear()) && !(await pollUntil(keysAreClear, giveUpAt))) return 'timeout';
    return state.any ? 'keys' : 'all';
  }
}

function explain(error: unknown): never {
  if (isFault(error, 'undefined'))
    throw new SetupError('schema mcd is missing or out of date; run "mcdbridge install"');
  if (isFault(error, 'denied'))
    throw new SetupError('this role may not see the outbox; grant it that with mcd.grant_to');
  throw error;
}
