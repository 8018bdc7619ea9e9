import { setMaxListeners } from 'node:events';
import { hostname } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster } from '../../../src/client/cluster.js';
import type { CacheConfig } from '../../../src/client/options/cache.js';
import { ignore, type MemcachedError, messageOf, SetupError } from '../../../src/common/errors.js';
import { type Logger, silentLogger } from '../../../src/common/log.js';
import type { Config, Lookup, PostgresConfig, Watch } from '../../../src/config/schema.js';
import { AUDIT_EVERY_MS } from '../../../src/trust/audit.js';
import { OldLeader } from '../compat/old-leader.js';
import { SURVEY_EVERY_MS } from '../connection/hosts.js';
import { requireOwnBackend } from '../connection/pooler.js';
import { queryRow, queueSettings, requireSamePrimary, Session, sessionUrl } from '../connection/session.js';
import { requireCurrentSchema } from '../install/migrations.js';
import { Inspector } from '../trust/inspector.js';
import { Placements } from '../trust/placements.js';
import { Registration } from '../trust/registration.js';
import { Stamper } from '../trust/stamper.js';
import { Drain } from './drain.js';
import { tryToLead } from './election.js';
import { type Entry, Outbox } from './outbox.js';
import { PollSchedule } from './poll-schedule.js';
import { FanOut } from './refresh-fan-out.js';
import { Resolver, type ResolverOptions } from './resolver.js';
import { Sweeper } from './sweeper.js';
import { Upkeep } from './upkeep.js';
import { Vacuum } from './vacuum.js';
import { Wakeups } from './wakeups.js';

const QUERY_TIMEOUT_MS = 5000;
const RECONNECT_MS = 250;
const STANDBY_POLL_MS = 250;
const RENEW_MS = 2000;
const PLACEMENTS_POLL_MS = 250;
const PROGRESS_MS = 100;
const STRAY_CHECK_MS = 10_000;

// An acknowledgement that a crash undoes only repeats work, so it need not wait for the disk.
const SESSION_SETTINGS = `${queueSettings(QUERY_TIMEOUT_MS)};
  set enable_hashjoin = off; set enable_mergejoin = off; set plan_cache_mode = force_generic_plan;
  set extra_float_digits = 1; set synchronous_commit = off`;

/** For `Invalidator.start`. A loaded config fits, if it has a `postgres` section. */
export interface InvalidatorOptions extends Pick<ResolverOptions, 'onRetired'> {
  /** The database whose outbox is read. */
  postgres: PostgresConfig;
  /** The servers to deliver to. It must be a fixed list, with a named hash. */
  cache: CacheConfig;
  /** Without a namespace, a sweep deletes only keys that fit these or `lookups`. */
  watch?: Watch[];
  /** The config's lookups. */
  lookups?: Lookup[];
  /** A pino logger fits. A config's `log` section is ignored, so that a whole config can be passed. */
  log?: Logger | Config['log'];
  /** Told of each delivered batch, with the age of its oldest row. */
  onDelivered?(rows: number, lagSeconds: number): void;
}

/** Only an `active` invalidator delivers. One on `standby` takes over when that one goes. */
export type InvalidatorState = 'connecting' | 'standby' | 'active' | 'stopped';

/**
 * Carries the outbox to memcached. Any number may run: one is active, and the others stand by.
 *
 * @example
 * const invalidator = await Invalidator.start({ ...config, postgres: config.postgres! });
 * await invalidator.stop();
 */
export class Invalidator {
  /** What it is doing now. */
  state: InvalidatorState = 'connecting';
  readonly #options: InvalidatorOptions;
  readonly #url: string;
  readonly #log: Logger;
  /** Its own, so that calls never queue behind a backlog. */
  readonly #cluster: Cluster;
  readonly #registration: Registration;
  readonly #stopping = new AbortController();
  /** From `prepare` until `begin`. Undefined too if the database was down. */
  #prepared: Session | undefined;
  #running: Promise<void> = Promise.resolve();

  private constructor(options: InvalidatorOptions) {
    this.#options = options;
    this.#url = sessionUrl(options.postgres);
    this.#log = options.log && 'warn' in options.log ? options.log : silentLogger;
    this.#cluster = new Cluster({ ...options.cache, failover: false });
    this.#registration = new Registration(options);
  }

  /**
   * Starts an invalidator. Rejects for a fault in the set-up. A database that is merely down is waited for in the
   * background.
   */
  static async start(options: InvalidatorOptions): Promise<Invalidator> {
    const invalidator = await Invalidator.prepare(options);
    await invalidator.begin();
    return invalidator;
  }

  /** The half of `start` that can fail. It changes nothing, in the database or in memcached. */
  static async prepare(options: InvalidatorOptions): Promise<Invalidator> {
    const { discovery, hash } = options.cache;
    if (discovery !== undefined || typeof hash !== 'string') {
      throw new SetupError(
        'the invalidator needs a fixed list of servers and a named hash, which it shares with its peers',
      );
    }
    const invalidator = new Invalidator(options);
    invalidator.#prepared = await invalidator
      .#connect()
      .catch((error) => (error instanceof SetupError ? Promise.reject(error) : undefined));
    return invalidator;
  }

  /** Starts a prepared invalidator. Resolves once the placement is recorded, or the database has been found down. */
  begin(): Promise<void> {
    return new Promise((begun) => {
      if (!this.#prepared) begun();
      this.#running = this.#keepRunning(begun);
    });
  }

  /** Stops for good. Undelivered work stays in the outbox, for the next invalidator. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    this.#prepared?.close();
    await this.#running;
    await this.#cluster.close();
    this.state = 'stopped';
  }

  async #keepRunning(begun: () => void): Promise<void> {
    const { signal } = this.#stopping;
    for (;;) {
      try {
        await this.#serve(this.#prepared ?? (await this.#connect()), begun);
      } catch (error) {
        if (!signal.aborted)
          this.#log.error({ error: messageOf(error) }, 'the invalidator has no database; retrying');
      }
      this.#prepared = undefined;
      this.state = 'connecting';
      begun();
      await sleep(RECONNECT_MS, undefined, { signal }).catch(ignore);
      if (signal.aborted) return;
    }
  }

  async #connect(): Promise<Session> {
    const db = await Session.open(this.#url, `invalidator ${hostname()}:${process.pid}`, QUERY_TIMEOUT_MS);
    try {
      await requireOwnBackend(db, this.#url);
      await requireCurrentSchema(db);
      const { standby } = await queryRow<{ standby: boolean }>(db, 'select pg_is_in_recovery() as standby');
      if (standby) throw new Error('PostgreSQL is a standby; the invalidator needs the primary');
      await db.query(SESSION_SETTINGS);
      this.state = 'standby';
      return db;
    } catch (error) {
      db.close();
      throw error;
    }
  }

  /** Runs for the life of one session, and always ends by throwing why. */
  async #serve(db: Session, registered: () => void): Promise<never> {
    const session = new AbortController();
    const { signal } = session;
    // Each chore and each server waits on it.
    setMaxListeners(0, signal);
    const stop = () => session.abort();
    signal.addEventListener('abort', () => db.close());
    this.#stopping.signal.addEventListener('abort', stop);
    const placements = new Placements(db, this.#cluster, this.#registration, this.#log);
    try {
      this.#stopping.signal.throwIfAborted();
      await this.#registration.open(db);
      registered();
      repeat(RENEW_MS, session, () => this.#registration.renew(db));
      repeat(SURVEY_EVERY_MS, session, () => requireSamePrimary(db, this.#url));
      const oldLeader = new OldLeader(db, this.#log);
      for (let tries = 0; !(await oldLeader.depose().then(() => tryToLead(db))); tries++) {
        if (tries === 0) this.#log.info({}, 'another invalidator is active; standing by');
        await sleep(STANDBY_POLL_MS, undefined, { signal });
      }
      return await this.#lead(db, placements, session);
    } catch (error) {
      throw signal.aborted ? signal.reason : error;
    } finally {
      this.#stopping.signal.removeEventListener('abort', stop);
      session.abort();
      void placements.close();
    }
  }

  async #lead(db: Session, placements: Placements, session: AbortController): Promise<never> {
    session.signal.throwIfAborted();
    const wakeups = new Wakeups(db.url, (error) => session.abort(error));
    session.signal.addEventListener('abort', () => {
      wakeups.close();
      wakeups.ring();
    });
    await wakeups.listen();

    // The lock lasts exactly as long as the session, so any answer on it proves that we still lead.
    const context = {
      cluster: this.#cluster,
      log: this.#log,
      confirmLeader: () => db.query('select').then(ignore),
      flushed: (server: string, refusal?: MemcachedError) => placements.flushed(server, refusal),
    };
    const outbox = new Outbox(db, this.#options.cache.longKeys);
    const resolver = new Resolver(db, this.#log, this.#options);
    session.signal.addEventListener('abort', () => resolver.close());
    const drain = new Drain(outbox, resolver, new FanOut(db), placements, context, session, (entries) =>
      this.#delivered(entries),
    );
    const schedule = new PollSchedule(db, wakeups);
    const vacuum = new Vacuum(db.url, this.#log, session.signal);
    const sweeper = new Sweeper(db, placements, this.#log, session);
    // After a restore, what is published may be ahead of the rows.
    await outbox.publishProgress();
    await placements.refresh();
    const stamper = await Stamper.start(db, placements, this.#log);
    await stamper.stampAll();
    await drain.resume();
    await sweeper.startDue();
    repeat(PLACEMENTS_POLL_MS, session, () => placements.refresh().then(() => sweeper.startDue()));
    repeat(PROGRESS_MS, session, () => outbox.publishProgress());
    repeat(AUDIT_EVERY_MS, session, () => stamper.stampAll());
    const { postgres } = this.#options;
    const upkeep = postgres.repair === false ? undefined : new Upkeep(postgres, this.#log, session.signal);
    void new Inspector(db.url, placements, this.#log, session.signal, (records) =>
      upkeep?.consider(records),
    ).run();
    this.state = 'active';
    this.#log.info({}, 'this invalidator is active');

    for (let strayCheckAt = performance.now() + STRAY_CHECK_MS; ; ) {
      const batch = await drain.next();
      vacuum.note(batch.entries.length, batch.complete);
      if (performance.now() > strayCheckAt) {
        await outbox.recoverStrays();
        strayCheckAt = performance.now() + STRAY_CHECK_MS;
      }
      await schedule.after(batch);
    }
  }

  #delivered(entries: Entry[]): void {
    if (entries[0]) this.#options.onDelivered?.(entries.length, entries[0].age);
  }
}

/** Runs `work` in the background for as long as the session lasts. A failure ends the session. */
function repeat(pauseMs: number, session: AbortController, work: () => Promise<void>): void {
  const loop = async () => {
    for (;;) await sleep(pauseMs, undefined, { signal: session.signal }).then(work);
  };
  loop().catch((error) => session.abort(error));
}
