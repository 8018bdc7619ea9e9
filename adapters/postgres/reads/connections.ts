// How many connections one process takes for its lookups. The database is shared, so the more a process has, the more
// must be left for it to take another.
import type pg from 'pg';
import { performance } from '../../../src/common/timers.js';
import { isFault } from '../connection/faults.js';
import type { Pool } from '../connection/pool.js';
import { announcedPid } from '../connection/session.js';

/** Each connection in use looks this often, and one that had to go is not replaced any sooner. */
const LOOK_EVERY_MS = 1000;
/** Of the server's connections, this share and a few more are left for others. */
const RESERVED_SHARE = 0.1;
const RESERVED = 2;
/** With this many free, connections are opened all at once, and otherwise one by one. */
const PLENTY = 50;

/** Under the tightest of the limits of the server, the database and the role. */
const ROOM = `
  with used as (select count(*) as total, count(*) filter (where datname = current_database()) as here,
                  count(*) filter (where usename = session_user) as ours from pg_catalog.pg_stat_activity where usesysid is not null and datid is not null)
  select pg_catalog.pg_backend_pid() as pid, allowed::int, (allowed - taken)::int as free from used, lateral (
    select current_setting('max_connections')::int - current_setting('superuser_reserved_connections')::int, total
    union all select datconnlimit, here from pg_catalog.pg_database where datname = current_database() and datconnlimit >= 0
    union all select rolconnlimit, ours from pg_catalog.pg_roles where rolname = session_user and rolconnlimit >= 0) limits (allowed, taken)
  order by free limit 1`;

export interface Connection {
  client: pg.PoolClient;
  /** False behind a pooler, which has limits of its own, and where a prepared statement would not last. */
  hasOwnBackend: boolean;
}

export class Connections {
  readonly #open = new Map<pg.PoolClient, Connection>();
  #lookAt = 0;
  #hasPlenty = false;
  #restUntil = 0;

  constructor(
    readonly pool: Pool,
    readonly max: number,
  ) {}

  /** How many may be in use, once they are open. */
  get ceiling(): number {
    return performance.now() < this.#restUntil ? Math.max(1, this.#open.size) : this.max;
  }

  /** How many may be in use now. */
  get limit(): number {
    return this.#hasPlenty && this.#open.size > 0
      ? this.ceiling
      : Math.min(this.ceiling, this.#open.size + 1);
  }

  /** Undefined if PostgreSQL has no room for it, and the work must wait for one of the others. */
  async take(): Promise<Connection | undefined> {
    const client = await this.pool.connect().catch((error) => {
      if (!isFault(error, 'full') || this.#open.size === 0) throw error;
    });
    if (!client) return this.#backOff();
    const known = this.#open.get(client);
    if (known && (!known.hasOwnBackend || this.#open.size === 1 || performance.now() < this.#lookAt))
      return known;

    this.#lookAt = performance.now() + LOOK_EVERY_MS;
    const { rows } = await client
      .query<{ pid: number; allowed: number; free: number }>(ROOM)
      .catch((error) => {
        this.drop(client);
        throw error;
      });
    const { pid = 0, allowed = 0, free = 0 } = rows[0] ?? {};
    const connection = { client, hasOwnBackend: pid === announcedPid(client) };
    const others = this.#open.size - Number(Boolean(known));
    this.#hasPlenty = !connection.hasOwnBackend || free > PLENTY;
    if (!this.#hasPlenty && others > 0 && free < Math.floor(RESERVED_SHARE * allowed) + RESERVED + others) {
      this.drop(client);
      return this.#backOff();
    }
    if (!known) client.once('end', () => this.#open.delete(client));
    this.#open.set(client, connection);
    return connection;
  }

  drop(client: pg.PoolClient): void {
    this.#open.delete(client);
    client.release(true);
  }

  /** By a random time, so that processes do not all try again together. */
  #backOff(): undefined {
    this.#hasPlenty = false;
    this.#restUntil = performance.now() + LOOK_EVERY_MS * (1 + Math.random());
  }
}
