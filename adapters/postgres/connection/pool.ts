import pg from 'pg';
import { within } from '../../../src/common/deadline.js';
import { ignore } from '../../../src/common/errors.js';
import { connectFault, PostgresOutage, queryFault } from './faults.js';
import { type HostList, SURVEY_EVERY_MS } from './hosts.js';
import { clientConfig, hostsOf, type Queryable } from './session.js';
import { negotiate } from './tls.js';
import { urlFault } from './tls-faults.js';
import { UntracedClient, untraced } from './untraced.js';

/** After a pause this long, the hosts are asked before the next query, and not beside it. */
const SURVEY_LIFE_MS = 3 * SURVEY_EVERY_MS;

/** A process whose reads all hit gives its connections back after this long. */
const IDLE_MS = 5000;

/** Connections to the one host of a URL that fits its `target_session_attrs` now. */
export class Pool {
  readonly #url: string;
  readonly #purpose: string;
  readonly #idleMs: number;
  readonly #max: number;
  readonly #timeoutMs: number;
  readonly #queryTimeoutMs: number;
  #hosts: HostList | undefined;
  #current: { url: string; pool: pg.Pool } | undefined;
  #ended = false;

  constructor(url: string, purpose: string, max: number, timeoutMs: number, idleMs = IDLE_MS) {
    this.#url = url;
    this.#idleMs = idleMs;
    this.#purpose = purpose;
    this.#max = max;
    this.#timeoutMs = timeoutMs;
    this.#queryTimeoutMs = 2 * timeoutMs;
  }

  connect(): Promise<pg.PoolClient> {
    return this.#use(async (client) => client);
  }

  query(query: string | pg.QueryConfig, values?: unknown[]): Promise<pg.QueryResult> {
    return this.#use(async (client) => {
      try {
        const result = await client.query(query, values);
        client.release();
        return result;
      } catch (error) {
        client.release(true);
        throw queryFault(error, this.#queryTimeoutMs);
      }
    });
  }

  async end(): Promise<void> {
    this.#ended = true;
    await this.#current?.pool.end();
  }

  async #use<T>(work: (client: pg.PoolClient) => Promise<T>): Promise<T> {
    if (!this.#current) this.#hosts = hostsOf(this.#url);
    const url = this.#hosts ? await this.#choose(this.#hosts) : this.#url;
    return this.#checkOut(url)
      .then(work)
      .catch((error) => {
        void this.#hosts?.survey();
        throw error;
      });
  }

  #checkOut(url: string): Promise<pg.PoolClient> {
    const pool = this.#poolFor(url);
    return negotiate(url, () => pool.connect()).catch((error) =>
      Promise.reject(connectFault(error, this.#timeoutMs)),
    );
  }

  async #choose(hosts: HostList): Promise<string> {
    const { latest, target } = hosts;
    const age = performance.now() - (latest?.at ?? Number.NEGATIVE_INFINITY);
    if (age > SURVEY_EVERY_MS) void hosts.survey();
    const inUse = this.#current?.url;
    if (inUse && age < SURVEY_LIFE_MS && !latest?.rulesOut(inUse, target)) return inUse;
    const survey =
      age < SURVEY_EVERY_MS && latest?.best(target)
        ? latest
        : await within(this.#timeoutMs, hosts.survey(), () => {
            throw new PostgresOutage(
              `no host of PostgreSQL was found fit for "${target}" in ${this.#timeoutMs} ms`,
            );
          });
    return inUse && !survey.rulesOut(inUse, target) ? inUse : survey.choose(target);
  }

  #poolFor(url: string): pg.Pool {
    if (this.#ended) throw new PostgresOutage('the connections to PostgreSQL have been closed');
    if (this.#current?.url === url) return this.#current.pool;
    // Idle connections close now, and the others when their query is done.
    this.#current?.pool.end().catch(ignore);
    const config = () => ({
      ...clientConfig(url, this.#purpose, this.#queryTimeoutMs),
      connectionTimeoutMillis: this.#timeoutMs,
    });
    const pool = new pg.Pool({
      Client: new Proxy(pg.Client, { construct: () => clientOrFailure(config) }),
      max: this.#max,
      connectionTimeoutMillis: this.#timeoutMs,
      idleTimeoutMillis: this.#idleMs,
      allowExitOnIdle: true,
    });
    untraced(pool, 'connect');
    // The pool drops a broken connection by itself, and a query on one fails where it is awaited.
    pool.on('error', ignore).on('connect', (client) => client.on('error', ignore));
    this.#current = { url, pool };
    return pool;
  }
}

/** A pool also makes clients where nothing would catch, so a URL or a file that cannot be read fails `connect`. */
function clientOrFailure(config: () => pg.ClientConfig): pg.Client {
  try {
    return new UntracedClient(config());
  } catch (error) {
    const connect = (done: (error: Error) => void) => process.nextTick(done, urlFault(error));
    return Object.assign(new pg.Client(), { connect });
  }
}

export function queryable(pool: Pick<Pool, 'query'>): Queryable {
  return { query: async (text, values) => (await pool.query(text, values)).rows };
}
