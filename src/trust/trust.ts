import type { Server } from '../client/connection/server.js';
import { type Key, keyBytes } from '../client/placement/keys.js';
import type { PlacementRules } from '../client/placement/placement.js';
import type { Router } from '../client/router.js';
import { within } from '../common/deadline.js';
import { ignore, messageOf } from '../common/errors.js';
import type { Logger } from '../common/log.js';
import { clearTimeout, performance, setTimeout } from '../common/timers.js';
import { AUDIT_EVERY_MS, AUDIT_LIFE_MS, type Audit, type Auditor, type Doubt, type Reader } from './audit.js';
import { CleanNotes } from './clean-notes.js';
import { KeyPatterns, patternsOf } from './key-patterns.js';
import { LagWarnings } from './lag.js';
import { deleteOnce } from './leftovers.js';
import { StampCheck } from './stamp-check.js';
import { Stamps } from './stamps.js';
import { ownsWholeNamespace } from './sweep.js';
import { READ_VERDICT_EVERY_MS, VerdictReader } from './verdicts.js';

/** A frozen server must not keep the news about the others from us. */
const SERVER_WAIT_MS = 1000;

/** Decides, key by key, whether the cache may be read. From its first use on, it keeps its audit up to date. */
export class Trust {
  readonly #router: Router;
  readonly #auditor: Auditor;
  readonly #reader: Omit<Reader, 'rules'>;
  readonly #log: Logger;
  readonly #notes: CleanNotes;
  readonly #verdicts: VerdictReader;
  readonly #lagWarnings: LagWarnings;
  #audit: Audit = { doubts: [], servers: {}, patterns: [] };
  #covered: KeyPatterns;
  #doubted: { server?: string; keys: KeyPatterns; sparesAutoValues?: boolean }[] = [];
  readonly #stampChecks = new Map<string, StampCheck>();
  #reported: Doubt[] = [];
  #spotless = true;
  /** When the last audit was true. */
  #askedAt = Number.NEGATIVE_INFINITY;
  /** When the last check ended, with or without an answer. */
  #checkedAt = Number.NEGATIVE_INFINITY;
  #checkedRules: PlacementRules | undefined;
  #warnedOfOutageAt = Number.NEGATIVE_INFINITY;
  #stopped = false;
  #checks = 0;
  #checking: Promise<void> | undefined;
  #timer: NodeJS.Timeout | undefined;

  constructor(router: Router, auditor: Auditor, reader: Omit<Reader, 'rules'>, log: Logger) {
    this.#router = router;
    this.#auditor = auditor;
    this.#reader = reader;
    this.#log = log;
    this.#notes = new CleanNotes(router, reader.lookups, auditor.identity);
    this.#verdicts = new VerdictReader(router);
    this.#lagWarnings = new LagWarnings(log);
    this.#covered = new KeyPatterns(patternsOf(reader));
  }

  /** As of the last check. */
  get audit(): Audit {
    return this.#audit;
  }

  /** Whether `admits` would say yes to any key, and so need not be asked. */
  get admitsAll(): boolean {
    return this.#spotless && !this.isOverdue;
  }

  /** Whether `admits` has to be asked about a key that no lookup owns. Most such keys are none of our concern. */
  mustAskAbout(key: Key): boolean {
    if (this.admitsAll) return false;
    if (this.isOverdue) void this.check();
    return this.#covered.fit(keyBytes(key));
  }

  /** Whether the cache may be filled with what a query gives from now on. */
  admitsFilling(key: Key): boolean {
    return this.isCurrent && !this.#isDoubted(key);
  }

  /** Whether the last audit is under 3 s old. */
  get isCurrent(): boolean {
    return !this.#auditor.audit || performance.now() - this.#askedAt < AUDIT_LIFE_MS;
  }

  /** For a lookup with `watch: auto`: whether what a server holds for one of its keys is in doubt. */
  bypassesAutoValue(key: string, serverName: string): boolean {
    if (this.#doubted.length === 0) return false;
    const bytes = keyBytes(key);
    return this.#doubted.some(
      ({ server = serverName, keys, sparesAutoValues }) =>
        !sparesAutoValues && server === serverName && keys.fit(bytes),
    );
  }

  /** Resolves once the last check is a recent one. A check that was under way may have been about other servers. */
  async catchUp(): Promise<void> {
    for (let tries = 0; tries < 2 && this.isOverdue; tries++) await this.check();
  }

  /** Whether the key's value may be read from the cache. Rejects if memcached fails. */
  async admits(key: Key): Promise<boolean> {
    await this.catchUp();
    if (this.#isDoubted(key)) return false;
    const router = this.#router;
    const leftovers = this.#audit.servers[router.serverInUse(key).name]?.leftovers;
    if (!leftovers || !this.#covered.fit(keyBytes(key))) return true;
    const route = router.route(key);
    const swept =
      leftovers.which === 'unrecognized' &&
      (ownsWholeNamespace(router.config) || this.#covered.recognize(route.key));
    if (!swept) await deleteOnce(route, leftovers.sweepId);
    return true;
  }

  /** Asks the database now, unless that is under way. Never rejects. */
  check(): Promise<void> {
    const { rules } = this.#router;
    this.#checking ??= this.#askDatabase().finally(() => {
      this.#checkedRules = rules;
      this.#checking = undefined;
      this.#checks++;
      this.#checked(AUDIT_EVERY_MS);
    });
    return this.#checking;
  }

  /** Ends the checks in the background. */
  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  /** For a placement that is going out of use, so that no reader finds its servers clean later on. */
  async removeNotes(): Promise<void> {
    await this.#checking;
    await this.#askServers((server) => this.#notes.remove(server));
  }

  /** Before the first check, after a change of servers, and after this process has been suspended. */
  get isOverdue(): boolean {
    return (
      this.#auditor.audit !== undefined &&
      (this.#checkedRules !== this.#router.rules ||
        performance.now() - this.#checkedAt > AUDIT_EVERY_MS + AUDIT_LIFE_MS)
    );
  }

  #isDoubted(key: Key): boolean {
    if (this.#doubted.length === 0) return false;
    const [bytes, { name }] = [keyBytes(key), this.#router.serverInUse(key)];
    return this.#doubted.some(({ server = name, keys }) => server === name && keys.fit(bytes));
  }

  #checked(pauseMs: number): void {
    this.#checkedAt = performance.now();
    clearTimeout(this.#timer);
    if (this.#stopped || this.#auditor.closed) return;
    this.#timer = setTimeout(async () => {
      if (!(await this.#followVerdict().catch(ignore))) await this.check();
    }, pauseMs).unref();
  }

  /** False if the database has to be asked. Only its own word can put a server's stamp in doubt, or clear that doubt. */
  async #followVerdict(): Promise<boolean> {
    const [{ stampOwner }, { rules }, checks] = [this.#audit, this.#router, this.#checks];
    if (stampOwner === undefined || rules !== this.#checkedRules) return false;
    const verdict = await this.#verdicts.read(stampOwner);
    const isOvertaken = () => this.#stopped || this.#checking !== undefined || checks !== this.#checks;
    if (isOvertaken()) return true;
    const audit = verdict && this.#auditor.followVerdict?.(verdict, { ...this.#reader, rules });
    if (!audit || audit.stampOwner !== stampOwner) return false;
    const trueAt = performance.now() - (audit.ageMs ?? 0);
    this.#adopt(this.#withStampDoubts(audit));
    const stamps = new Stamps(this.#router, stampOwner);
    const answers = await this.#askServers((server) =>
      this.#stampCheck(server.name).confirms(stamps, server, audit.servers[server.name]?.stamp),
    );
    if (isOvertaken()) return true;
    if (answers.some(([, isConfirmed]) => isConfirmed === false)) return false;
    this.#audited(trueAt);
    this.#checked(READ_VERDICT_EVERY_MS);
    return true;
  }

  #audited(trueAt: number): void {
    if (this.#warnedOfOutageAt > this.#askedAt) this.#log.info({}, 'PostgreSQL answers again');
    this.#warnedOfOutageAt = Number.NEGATIVE_INFINITY;
    this.#askedAt = trueAt;
    this.#lagWarnings.follow(this.#audit.lags ?? []);
    void this.#keepNotes();
  }

  async #askDatabase(): Promise<void> {
    if (!this.#auditor.audit || this.#auditor.closed) return;
    const askedAt = performance.now();
    if (this.#checkedRules !== this.#router.rules) this.#askedAt = Number.NEGATIVE_INFINITY;
    try {
      const audit = await this.#auditor.audit({ ...this.#reader, rules: this.#router.rules });
      if (audit) {
        if (!audit.stampOwner) for (const check of this.#stampChecks.values()) check.forget();
        // What the database says cannot wait for a slow server.
        this.#adopt(this.#withStampDoubts(audit), false);
        await this.#compareStamps(audit);
        this.#adopt(this.#withStampDoubts(audit));
        this.#audited(askedAt);
      } else if (this.#askedAt === Number.NEGATIVE_INFINITY) {
        this.#adopt(await this.#readNotes());
      } else if (askedAt - this.#askedAt > AUDIT_LIFE_MS && this.#warnedOfOutageAt < this.#askedAt) {
        this.#warnedOfOutageAt = askedAt;
        this.#log.warn({}, 'PostgreSQL cannot be asked whether the cache is true; serving what is cached');
      }
    } catch (error) {
      if (askedAt - this.#askedAt < AUDIT_LIFE_MS || this.#auditor.closed) return;
      const reason = `it does not say whether the cache is true: ${messageOf(error)}`;
      this.#adopt({
        ...this.#audit,
        doubts: [{ subject: 'PostgreSQL', reason, remedy: 'run "mcdbridge doctor"' }],
      });
    }
  }

  async #compareStamps({ stampOwner, servers }: Audit): Promise<void> {
    if (stampOwner === undefined) return;
    const stamps = new Stamps(this.#router, stampOwner);
    await this.#askServers((server) =>
      this.#stampCheck(server.name).compare(stamps, server, servers[server.name]?.stamp),
    );
  }

  #withStampDoubts(audit: Audit): Audit {
    const more = Object.entries(audit.servers).flatMap(([name, { stamp }]) =>
      this.#stampCheck(name).doubtAbout(name, stamp),
    );
    return { ...audit, doubts: [...audit.doubts, ...more] };
  }

  #stampCheck(server: string): StampCheck {
    const check = this.#stampChecks.get(server) ?? new StampCheck();
    this.#stampChecks.set(server, check);
    return check;
  }

  #adopt(audit: Audit, final = true): void {
    if (final) this.#report(audit.doubts);
    if (audit.patterns.join() !== this.#audit.patterns.join())
      this.#covered = new KeyPatterns([...new Set([...audit.patterns, ...patternsOf(this.#reader)])]);
    this.#audit = audit;
    this.#doubted = audit.doubts.map(({ server, patterns, sparesAutoValues }) => ({
      server,
      sparesAutoValues,
      keys: patterns ? new KeyPatterns(patterns) : this.#covered,
    }));
    this.#spotless =
      audit.doubts.length === 0 && Object.values(audit.servers).every(({ leftovers }) => !leftovers);
  }

  #report(now: Doubt[]): void {
    const before = this.#reported;
    this.#reported = now;
    for (const { subject, reason, remedy } of now) {
      if (!before.some((known) => known.subject === subject && known.reason === reason))
        this.#log.warn({ subject, reason, remedy }, 'passing the cache over, and answering from PostgreSQL');
    }
    for (const subject of new Set(before.map((doubt) => doubt.subject))) {
      if (!now.some((doubt) => doubt.subject === subject))
        this.#log.info({ subject }, 'trusting the cache again');
    }
  }

  #keepNotes(): Promise<unknown> {
    const { doubts, servers, plans } = this.#audit;
    return this.#askServers((server) =>
      doubts.some((doubt) => (doubt.server ?? server.name) === server.name)
        ? this.#notes.remove(server)
        : this.#notes.write(server, { leftovers: servers[server.name]?.leftovers, plans }),
    );
  }

  async #readNotes(): Promise<Audit> {
    const audit: Audit = { doubts: [], servers: {}, patterns: [] };
    for (const [server, note] of await this.#askServers((server) => this.#notes.read(server))) {
      if (note) {
        audit.servers[server] = { leftovers: note.leftovers };
        audit.plans = note.plans;
      } else {
        const reason = 'it is not known to be clean, and PostgreSQL cannot be asked';
        audit.doubts.push({
          subject: `memcached ${server}`,
          server,
          reason,
          remedy: 'bring PostgreSQL back',
        });
      }
    }
    return audit;
  }

  /** Each server's name with its answer, which is undefined if it fails or is slow. */
  #askServers<T>(ask: (server: Server) => Promise<T>): Promise<[string, T | undefined][]> {
    return Promise.all(
      this.#router.servers.map(
        async (server): Promise<[string, T | undefined]> => [
          server.name,
          server.up ? await within(SERVER_WAIT_MS, ask(server).catch(ignore), ignore) : undefined,
        ],
      ),
    );
  }
}
