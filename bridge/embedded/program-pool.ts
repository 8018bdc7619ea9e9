// `bridge.pool`, with its cache and its reports.
import { randomUUID } from 'node:crypto';
import { requirePostgres } from '../../adapters/postgres/install/index.js';
import { CachingPool, QueryCache } from '../../adapters/postgres/pool/index.js';
import { within } from '../../src/common/deadline.js';
import { ignore } from '../../src/common/errors.js';
import { clearInterval, setInterval } from '../../src/common/timers.js';
import type { Lookups } from '../../src/lookups/reads/lookups.js';
import type { BridgeCore } from '../core/core.js';
import { publishReport, type QueryStats } from '../pool-reports.js';

const REPORT_EVERY_MS = 2000;
/** For connections that the program has not released. */
const END_WAIT_MS = 5000;

export class ProgramPool {
  readonly pool: CachingPool;
  readonly cache: QueryCache | undefined;
  readonly #core: BridgeCore;
  readonly #program = randomUUID();
  readonly #timer: NodeJS.Timeout;
  #reportedReads = 0;

  constructor(core: BridgeCore, isCaching: boolean) {
    const [postgres, { pool }] = [requirePostgres(core.config), core.config];
    this.#core = core;
    this.cache =
      pool && isCaching ? new QueryCache(postgres.url, pool, () => core.lookups as Lookups) : undefined;
    this.pool = new CachingPool(postgres, pool?.connections, this.cache);
    this.#timer = setInterval(() => void this.#report(), REPORT_EVERY_MS).unref();
  }

  get queries(): QueryStats[] {
    return [...(this.cache?.learner.queries.values() ?? [])].map(
      ({ text, learnt, hits, misses, passedOver, reason }) => ({
        query: text,
        cached: learnt !== undefined,
        hits,
        misses,
        passedOver,
        ...(reason && { reason }),
      }),
    );
  }

  async close(): Promise<void> {
    clearInterval(this.#timer);
    // The program may have ended it.
    await within(END_WAIT_MS, this.pool.end().catch(ignore), ignore);
    await this.cache?.learner.close();
    await this.#report();
  }

  async #report(): Promise<void> {
    const { queries } = this;
    const reads = queries.reduce(
      (sum, { hits, misses, passedOver, cached }) => sum + hits + misses + passedOver + Number(cached),
      0,
    );
    if (reads === this.#reportedReads) return;
    this.#reportedReads = reads;
    await publishReport(this.#core, this.#core.config, this.#program, queries).catch(ignore);
  }
}
