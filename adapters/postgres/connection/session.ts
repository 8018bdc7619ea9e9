import { Socket } from 'node:net';
import pg from 'pg';
import { ignore } from '../../../src/common/errors.js';
import type { PostgresConfig } from '../../../src/config/schema.js';
import { exchange } from './exchange.js';
import { connectFault, isOutage, PostgresOutage, queryFault } from './faults.js';
import { HostList, ROLE_QUERY, type Role, TIMELINE_QUERY } from './hosts.js';
import { negotiate, tlsConfig } from './tls.js';
import { urlFault } from './tls-faults.js';
import { UntracedClient } from './untraced.js';
import { withCurrentLogin } from './url.js';

const CONNECT_TIMEOUT_MS = 3000;

export type Notice = Pick<pg.DatabaseError, 'detail'> & { message: string | undefined };

export type Queryable = Pick<Session, 'query'>;

/** The URL for work that keeps state in its session. */
export function sessionUrl(config: PostgresConfig): string {
  return config.directUrl ?? config.url;
}

/**
 * For one new connection: the password and the TLS files are read now.
 * Settings are not passed at start-up, because poolers refuse the ones that they do not know.
 */
export function clientConfig(url: string, purpose: string, queryTimeoutMs: number): pg.ClientConfig {
  return {
    ...tlsConfig(url, withCurrentLogin(url)),
    fallback_application_name: `mcdbridge ${purpose}`,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    query_timeout: queryTimeoutMs,
    keepAlive: true,
  };
}

/**
 * For a session that works through one of our queues. Those tables swing between empty and millions of rows, so no
 * statistics are right for long; the index always is.
 */
export function queueSettings(queryTimeoutMs: number): string {
  return `set search_path = pg_catalog, pg_temp; set default_transaction_isolation = 'read committed';
    set enable_seqscan = off; set enable_bitmapscan = off; set jit = off; set statement_timeout = ${queryTimeoutMs}`;
}

/** One connection, on which every wait has a deadline and closing never blocks. */
export class Session {
  lastWarning: string | undefined;
  /** With the one host that this session is connected to. */
  readonly url: string;
  readonly #client: pg.Client;
  readonly #socket = new Socket();
  readonly #queryTimeoutMs: number;
  #turn: Promise<unknown> = Promise.resolve();

  private constructor(url: string, config: pg.ClientConfig) {
    this.url = url;
    this.#queryTimeoutMs = config.query_timeout ?? 0;
    this.#client = new UntracedClient({ ...config, stream: () => this.#socket });
    // The next query fails too, and that is where it is handled.
    this.#client.on('error', ignore);
    this.#client.on('notice', ({ message }) => {
      this.lastWarning = message;
    });
  }

  /** Of several hosts it takes the primary, whatever `target_session_attrs` says: the outbox and its locks are there. */
  static async open(written: string, purpose: string, queryTimeoutMs: number): Promise<Session> {
    const hosts = hostsOf(written);
    const url = hosts ? (await hosts.survey()).choose(primaryOf(hosts)) : written;
    return negotiate(url, () => Session.#connect(url, purpose, queryTimeoutMs)).catch((error) =>
      Promise.reject(connectFault(error, CONNECT_TIMEOUT_MS)),
    );
  }

  static async #connect(url: string, purpose: string, queryTimeoutMs: number): Promise<Session> {
    let session: Session;
    try {
      session = new Session(url, clientConfig(url, purpose, queryTimeoutMs));
    } catch (error) {
      throw urlFault(error);
    }
    try {
      await session.#client.connect();
      return session;
    } catch (error) {
      session.close();
      throw error;
    }
  }

  get announcedPid(): number {
    return announcedPid(this.#client);
  }

  /** Concurrent callers take turns. */
  query<Row extends pg.QueryResultRow>(query: string | pg.QueryConfig, values?: unknown[]): Promise<Row[]> {
    return this.#inTurn(async () => (await this.#client.query<Row>(query, values)).rows);
  }

  /** Has the server resolve a statement's names and expand its views, and neither plan nor run it. Gives its notices. */
  parse(text: string): Promise<Notice[]> {
    return this.#noticesDuring(() =>
      exchange(this.#client, (connection) => connection.parse({ name: '', text, types: [] }, true)),
    );
  }

  /** Runs a statement for the sake of its notices. */
  noticesOf(text: string): Promise<Notice[]> {
    return this.#noticesDuring(() => this.#client.query(text));
  }

  #noticesDuring(ask: () => Promise<unknown>): Promise<Notice[]> {
    return this.#inTurn(async () => {
      const notices: Notice[] = [];
      const keep = (notice: Notice) => notices.push(notice);
      this.#client.on('notice', keep);
      await ask().finally(() => this.#client.off('notice', keep));
      return notices;
    });
  }

  close(): void {
    this.#client.end().catch(ignore);
    this.#socket.destroy();
  }

  #inTurn<T>(ask: () => Promise<T>): Promise<T> {
    const answer = this.#turn.then(ask);
    this.#turn = answer.catch((error) => {
      // Anything but an error from the server leaves a query in flight, and the session in an unknown state.
      if (!(error instanceof pg.DatabaseError)) this.close();
    });
    return answer.catch((error) => Promise.reject(queryFault(error, this.#queryTimeoutMs)));
  }
}

export async function withSession<T>(
  url: string,
  purpose: string,
  queryTimeoutMs: number,
  use: (session: Session) => Promise<T>,
): Promise<T> {
  const session = await Session.open(url, purpose, queryTimeoutMs);
  try {
    return await use(session);
  } finally {
    session.close();
  }
}

/** Undefined for a URL with one host. */
export function hostsOf(url: string): HostList | undefined {
  return HostList.of(url, (host) => withSession(host, 'host check', CONNECT_TIMEOUT_MS, askRole));
}

async function askRole(db: Session): Promise<Role> {
  const role = await queryRow<Omit<Role, 'timeline'>>(db, ROLE_QUERY);
  // Some hosts, such as Aurora, do not show their WAL.
  const [known] = role.standby
    ? []
    : await db
        .query<Pick<Role, 'timeline'>>(TIMELINE_QUERY)
        .catch((error) => (isOutage(error) ? Promise.reject(error) : []));
  return { ...role, timeline: known?.timeline ?? 0 };
}

const primaryOf = ({ target }: HostList) => (target === 'read-write' ? target : 'primary');

/** Throws if `db`, opened from a URL with several hosts, is on one that has stopped being the primary. */
export async function requireSamePrimary(db: Session, url: string): Promise<void> {
  const hosts = hostsOf(url);
  if (hosts && (await hosts.survey()).rulesOut(db.url, primaryOf(hosts)))
    throw new PostgresOutage('this host of PostgreSQL is no longer the primary');
}

/** The process id given at start-up. A pooler makes one up, so it differs from `backendPid`. */
export function announcedPid(client: pg.ClientBase): number {
  return (client as pg.ClientBase & { processID: number }).processID;
}

/** The process that serves this query. */
export async function backendPid(db: Queryable): Promise<number> {
  return (await queryRow<{ pid: number }>(db, 'select pg_backend_pid() as pid')).pid;
}

/** For a query that always yields one row. */
export async function queryRow<Row extends pg.QueryResultRow>(
  db: Queryable,
  query: string | pg.QueryConfig,
  values?: unknown[],
): Promise<Row> {
  const [row] = await db.query<Row>(query, values);
  if (!row) throw new Error('a query returned no row');
  return row;
}
