// Decides, for each read of the pool, whether the cache may answer it, and keeps its results there.
import type pg from 'pg';
import { toExpiry } from '../../../src/client/commands/expiry.js';
import type { ByteString } from '../../../src/common/bytes.js';
import { ignore } from '../../../src/common/errors.js';
import { performance } from '../../../src/common/timers.js';
import { type PoolConfig, poolLookups } from '../../../src/config/pool.js';
import type { ReaderPlan } from '../../../src/formats/reader-plan.js';
import { MAX_TAG_SECONDS } from '../../../src/lookups/auto/auto-lookup.js';
import { FAILED } from '../../../src/lookups/auto/gathered-reads.js';
import { isEntry, ValueStore } from '../../../src/lookups/auto/value-store.js';
import type { Lookups } from '../../../src/lookups/reads/lookups.js';
import { StrictReads } from '../../../src/lookups/reads/strict.js';
import { type Audit, describeDoubt } from '../../../src/trust/audit.js';
import { digest } from '../formats/seal-names.js';
import { PostgresDeliveries } from '../reads/deliveries.js';
import { Addresses } from './addresses.js';
import { type Known, Learner, type Learnt } from './learner.js';
import { encodeResult } from './results.js';
import type { Value } from './statements.js';

/** With its header, it must fit memcached's default item size. */
const MAX_RESULT_BYTES = 1000 * 1000;
/** A read that waits for another's load may be holding the connection that the other needs. */
const WAIT_MS = 50;
const SETTLE_EVERY_MS = 100;

/** Runs the query with its values left as text. `isCacheable` unless its session has been changed. */
export type Load = () => Promise<{ result: pg.QueryResult; isCacheable: boolean }>;

export type Read = { body: ByteString; outcome: 'hits' | 'misses' } | { reason: string };

/** What one audit makes of one learnt query. */
interface Standing {
  audit: Audit;
  learnt: Learnt;
  plan: ReaderPlan | string;
  /** That of one of its tables, for doubts about a server. */
  key: string;
}

export class QueryCache {
  readonly learner: Learner;
  /** Rises whenever a statement through the pool may have committed a write. */
  writes = 0;
  /** The same for a change to the schema, or to rights. */
  migrations = 0;
  readonly #config: PoolConfig;
  readonly #keys: string[];
  readonly #lookups: () => Lookups;
  readonly #standings = new WeakMap<Known, Standing>();
  #parts: { lookups: Lookups; store: ValueStore; strictReads: StrictReads | undefined } | undefined;
  /** The count of `writes` up to which all are known to be delivered. */
  #delivered = 0;
  #settleAt = 0;
  /** The count of `migrations` that the audit and the learner have seen. */
  #inspected = 0;
  #inspecting: Promise<void> | undefined;
  readonly #addresses = new Addresses();

  /** `lookups` are replaced with each new list of servers. */
  constructor(url: string, config: PoolConfig, lookups: () => Lookups) {
    [this.#config, this.#lookups] = [config, lookups];
    this.#keys = poolLookups(config).map(({ key }) => key);
    this.learner = new Learner(url, {
      poolTables: async () => {
        const { trust } = lookups();
        await trust.catchUp();
        const tables = this.#keys.flatMap((key) => trust.audit.plans?.[key]?.poolTables ?? []);
        return tables.length > 0 ? tables : undefined;
      },
      catalogState: () => lookups().trust.audit.catalogState,
    });
  }

  /** Rejects only if `load` does. */
  async read(known: Known, values: Value[], load: Load): Promise<Read> {
    const writes = this.writes;
    const { lookups, store, strictReads } = this.#currentParts();
    const { trust, client } = lookups;
    if (this.migrations > this.#inspected) {
      this.#inspect();
      return { reason: 'a statement through the pool may have changed the schema' };
    }
    if (trust.isOverdue) await trust.catchUp();
    const looking = this.learner.catchUp();
    if (looking) await looking;
    const { learnt } = known;
    if (!learnt || learnt.catalogState !== trust.audit.catalogState)
      return { reason: 'it is being learnt again' };
    if (this.learner.isUnconfirmed && trust.isCurrent)
      return { reason: 'PostgreSQL is up, but the learner cannot connect to it' };
    const { plan, key } = this.#standingOf(known, learnt, trust.audit);
    if (typeof plan === 'string') return { reason: plan };
    const address = this.#addresses.of(learnt, key, values);
    if (typeof address === 'string') return { reason: address };

    if (this.#config.consistency === 'strict' || writes > this.#delivered) {
      this.#noticeDelivery(lookups);
      const asking = trust.isCurrent ? strictReads?.isUpToDate(() => address.tags, learnt.id) : undefined;
      if (!(await asking?.catch(ignore)))
        return { reason: 'a write that may concern it has not been delivered yet' };
    }
    return store.read(plan, [address], async ([cached]): Promise<Read> => {
      if (isEntry(cached)) return { body: cached.body, outcome: 'hits' };
      if (cached === FAILED) return { reason: 'memcached is down, or is passed over' };
      let outcome: 'hits' | 'misses' = 'hits';
      const loadEntry = async () => {
        outcome = 'misses';
        const { result, isCacheable } = await load();
        const body = encodeResult(result);
        const fits = isCacheable && body.length <= MAX_RESULT_BYTES;
        return { body, expiry: fits ? toExpiry(client.config.defaultTtl) : undefined };
      };
      const { body } = await store.fill(plan, address, loadEntry, (loading) => loading, cached);
      return { body, outcome };
    });
  }

  /** Catches up with the pool's own migrations. */
  #inspect(): void {
    const [{ migrations }, { trust }] = [this, this.#lookups()];
    // The first check may join one that began too early.
    this.#inspecting ??= trust
      .check()
      .then(() => Promise.all([trust.check(), this.learner.lookAgain()]))
      .then(() => {
        [this.#inspected, this.#inspecting] = [migrations, undefined];
      });
  }

  #currentParts() {
    const lookups = this.#lookups();
    if (this.#parts?.lookups === lookups) return this.#parts;
    const { deliveries, timeoutMs } = lookups.source;
    const own =
      deliveries instanceof PostgresDeliveries
        ? deliveries.forAnyRole((id) => this.learner.dependenciesOf(id))
        : undefined;
    this.#parts = {
      lookups,
      store: new ValueStore({ ...lookups.parts, waitMs: WAIT_MS }, MAX_TAG_SECONDS),
      strictReads: own && new StrictReads((ids) => own.pendingWork(ids), timeoutMs),
    };
    return this.#parts;
  }

  /** Until then, each read has to ask the database what is on its way. */
  #noticeDelivery({ source }: Lookups): void {
    const { writes } = this;
    if (writes === this.#delivered || performance.now() < this.#settleAt) return;
    this.#settleAt = Number.POSITIVE_INFINITY;
    void source.deliveries
      ?.settled(0)
      .catch(ignore)
      .then((isSettled) => {
        if (isSettled) this.noteDelivered(writes);
        this.#settleAt = performance.now() + SETTLE_EVERY_MS;
      });
  }

  /** For a caller that has waited for the delivery of the writes up to this count. */
  noteDelivered(writes: number): void {
    this.#delivered = Math.max(this.#delivered, writes);
  }

  #standingOf(known: Known, learnt: Learnt, audit: Audit): Standing {
    const kept = this.#standings.get(known);
    if (kept?.audit === audit && kept.learnt === learnt) return kept;
    const keys = learnt.tables.map(
      (table) => this.#keys.find((key) => audit.plans?.[key]?.poolTables?.includes(table)) ?? '',
    );
    const doubt = audit.doubts.find(
      ({ server, sparesAutoValues, patterns }) =>
        !server && !sparesAutoValues && (patterns?.some((pattern) => keys.includes(pattern)) ?? true),
    );
    const epoch = digest(learnt.version, ...keys.map((key) => audit.plans?.[key]?.epoch));
    const reason = doubt ? describeDoubt(doubt) : keys.includes('') && 'one of its tables is not installed';
    const plan = reason || { id: learnt.id, epoch, tags: learnt.tags, readsClock: false };
    const standing = { audit, learnt, plan, key: keys[0] ?? '' };
    this.#standings.set(known, standing);
    return standing;
  }
}
