// Asks the database what has been committed and is not in memcached yet.

import { keyBytes } from '../../../src/client/placement/keys.js';
import { within } from '../../../src/common/deadline.js';
import { SetupError } from '../../../src/common/errors.js';
import { pollUntil } from '../../../src/common/poll.js';
import type { Deliveries, OwnWork, PendingRow, PendingWork } from '../../../src/lookups/source/source.js';
import { KEY_BYTES, PLAIN_KEYS } from '../../../src/lookups/source/source.js';
import { AUDIT_LIFE_MS } from '../../../src/trust/audit.js';
import { isFault } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { type Change, parseChange, sourcesIn } from '../formats/changes.js';
import { namesFor, RETIRE, type TableDependency } from '../formats/rules.js';

/** mcd.undelivered() lists one more than this of each table. */
const MAX_LISTED = 500;
/** Even with no time to wait, `settled` connects and looks once. */
const FIRST_LOOK_MS = 2000;

const OWN_WORK = `
  select exists (select from mcd.outbox where id <= $1) or exists (select from mcd.changes where id <= $1)
           or exists (select from mcd.parked) as "any",
         exists (select from mcd.outbox where id <= $1 and (key is null or key = any ($2)))
           or exists (select from mcd.parked where server = any ($3) and (key is null or key = any ($2))) as "onKeys"`;

interface Undelivered {
  msSinceSweep: number | null;
  keys: [hex: string | null, id: number, stuck: boolean][];
  changes: [table: string, hex: string | null, id: number, stuck: boolean][];
}

export class PostgresDeliveries implements Deliveries {
  readonly db: Queryable;

  constructor(
    db: Queryable,
    readonly dependenciesOf: (lookupId: string) => TableDependency[] | undefined,
    readonly listing = 'mcd.undelivered()',
  ) {
    this.db = { query: (query, values) => db.query(query, values).catch(explain) as Promise<never[]> };
  }

  /** The same for a pool's learnt queries, which takes no grant. */
  forAnyRole(dependenciesOf: (id: string) => TableDependency[] | undefined): PostgresDeliveries {
    return new PostgresDeliveries(this.db, dependenciesOf, 'mcd.undelivered_rows()');
  }

  async pendingWork(lookupIds: Iterable<string> = []): Promise<PendingWork> {
    const { work } = await queryRow<{ work: Undelivered | null }>(this.db, `select ${this.listing} as work`);
    if (!work) return [];
    const { msSinceSweep, keys, changes } = work;
    // Once every reader has heard of a sweep, lookups with `watch: auto` have their new epochs.
    const isSweepNew = msSinceSweep !== null && msSinceSweep < AUDIT_LIFE_MS;
    if (
      isSweepNew ||
      keys.length > MAX_LISTED ||
      changes.length > MAX_LISTED ||
      keys.some(([key]) => key === null)
    )
      return 'everything';
    const rows: PendingRow[] = keys.map(([key, id, stuck]) => ({
      key: Buffer.from(key ?? '', 'hex').toString('latin1'),
      id,
      stuck,
    }));
    if (msSinceSweep !== null) rows.push({ key: PLAIN_KEYS, id: 0, stuck: true });

    const parsed = changes.map(([, record]) =>
      parseChange(record === null ? null : Buffer.from(record, 'hex')),
    );
    for (const lookupId of lookupIds) {
      const dependencies = this.dependenciesOf(lookupId);
      if (!dependencies) return 'everything';
      for (const [at, [table, , id, stuck]] of changes.entries())
        for (const dependency of dependencies.filter((each) => each.table === table))
          for (const name of namesAtStake(lookupId, parsed[at], dependency))
            rows.push({
              key: keyBytes(name).slice(0, KEY_BYTES),
              id,
              stuck,
              isExact: !name.startsWith(RETIRE),
            });
    }
    return rows;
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

/** The values and tags that a change will clear. Where it takes more than the row to tell which, any of the lookup's. */
function namesAtStake(id: string, change: Change | undefined, dependency: TableDependency): string[] {
  const [rows, { rule }] = [sourcesIn(change, dependency), dependency];
  if (rows?.length === 0) return [];
  return rows && rule && !rule.query && !rule.prefixes ? namesFor(id, rule, rows) : [RETIRE + id];
}

function explain(error: unknown): never {
  if (isFault(error, 'undefined'))
    throw new SetupError('schema mcd is missing or out of date; run "mcdbridge install"');
  if (isFault(error, 'denied'))
    throw new SetupError('this role may not see the outbox; grant it that with mcd.grant_to');
  throw error;
}
