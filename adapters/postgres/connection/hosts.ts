// Finds which of a URL's hosts to use, and notices when that changes.
import { within } from '../../../src/common/deadline.js';
import { ignore, messageOf, SetupError } from '../../../src/common/errors.js';
import { rereadWith } from '../../../src/config/rotation.js';
import { PostgresOutage } from './faults.js';
import { type Host, splitHosts, type Target, withCurrentLogin } from './url.js';

/** How often the hosts are asked again while connections are in use. */
export const SURVEY_EVERY_MS = 2000;
/** Once the primary has answered, a silent host holds nobody up for longer than this. */
const GRACE_MS = 250;

export interface Role {
  standby: boolean;
  readOnly: boolean;
  /** Rises with each promotion. 0 on a standby, and where it is not known. */
  timeline: number;
}

export const ROLE_QUERY = `select pg_is_in_recovery() as standby, current_setting('transaction_read_only') = 'on' as "readOnly"`;
export const TIMELINE_QUERY = `select ('x' || left(pg_walfile_name(pg_current_wal_lsn()), 8))::bit(32)::int as timeline`;

interface Answer {
  host: Host;
  role?: Role;
  error?: unknown;
}

const isPrimary = ({ standby }: Role) => !standby;
const isStandby = ({ standby }: Role) => standby;

/** What each target accepts, best first. `any` prefers the primary, since only its answers are sure to be current. */
const ACCEPTS: Record<Target, ((role: Role) => boolean)[]> = {
  any: [isPrimary, isStandby],
  'read-write': [({ readOnly }) => !readOnly],
  primary: [isPrimary],
  'read-only': [({ readOnly }) => readOnly],
  standby: [isStandby],
  'prefer-standby': [isStandby, isPrimary],
};

/** What the hosts said at one time. */
export class Survey {
  readonly at = performance.now();

  constructor(readonly answers: Answer[]) {}

  /** The first that fits, as in libpq. But of two primaries, the one promoted last has replaced the other. */
  best(target: Target): Host | undefined {
    const fitting = ACCEPTS[target].map((accepts) =>
      this.answers.flatMap(({ host, role }) => (role && accepts(role) ? [{ host, ...role }] : [])),
    );
    return fitting.find(({ length }) => length > 0)?.sort((a, b) => b.timeline - a.timeline)[0]?.host;
  }

  /** The URL of the best host. Throws what each host said if none fits. */
  choose(target: Target): string {
    const host = this.best(target);
    if (host) return host.url;
    const reasons = this.answers.map(
      ({ host, role, error }) => `${host.name}: ${role ? describe(role) : messageOf(error)}`,
    );
    const message = `no host of PostgreSQL is fit for "${target}" (${reasons.join('; ')})`;
    throw this.answers.some(({ error }) => error instanceof SetupError)
      ? new SetupError(message)
      : new PostgresOutage(message);
  }

  /** Whether connections to `url` should be given up. Failing to answer is no reason while no other host fits. */
  rulesOut(url: string, target: Target): boolean {
    const best = this.best(target);
    return best ? best.url !== url : this.answers.some(({ host, role }) => host.url === url && role);
  }
}

const describe = ({ standby, readOnly }: Role) =>
  standby ? 'a standby' : readOnly ? 'a read-only primary' : 'a primary';

/** The hosts of one URL. All connections of a process share it, so that they agree, and ask only once. */
export class HostList {
  static readonly #byUrl = new Map<string, HostList>();
  latest: Survey | undefined;
  #asking: Promise<Survey> | undefined;

  private constructor(
    readonly hosts: Host[],
    readonly target: Target,
    readonly askRole: (url: string) => Promise<Role>,
  ) {}

  /** Undefined for a URL with one host. `askRole` must have a deadline. */
  static of(url: string, askRole: (url: string) => Promise<Role>): HostList | undefined {
    const known = HostList.#byUrl.get(url);
    if (known) return known;
    const split = splitHosts(url);
    if (!split) return undefined;
    for (const [at, host] of split.hosts.entries())
      rereadWith(host.url, () => (splitHosts(withCurrentLogin(url))?.hosts[at] ?? host).url);
    const list = new HostList(split.hosts, split.target, askRole);
    HostList.#byUrl.set(url, list);
    return list;
  }

  /** Asks all hosts at once, unless that is under way. Never rejects. */
  survey(): Promise<Survey> {
    this.#asking ??= this.#ask().finally(() => (this.#asking = undefined));
    return this.#asking;
  }

  async #ask(): Promise<Survey> {
    const answers: Answer[] = this.hosts.map((host) => ({ host, error: new Error('no answer yet') }));
    let foundPrimary: () => void = ignore;
    const primaryFound = new Promise<void>((resolve) => (foundPrimary = resolve));
    const asked = this.hosts.map(async (host, at) => {
      const answer: Answer = await this.askRole(host.url).then(
        (role) => ({ host, role }),
        (error) => ({ host, error }),
      );
      answers[at] = answer;
      if (answer.role && !answer.role.readOnly) foundPrimary();
    });
    const all = Promise.all(asked);
    await Promise.race([all, primaryFound]);
    await within(GRACE_MS, all, ignore);
    // The primary in use gets its full time. Otherwise one slow answer would send us back to the one it replaced.
    const inUse = this.latest?.best('primary');
    if (inUse) await asked[this.hosts.indexOf(inUse)];
    this.latest = new Survey([...answers]);
    return this.latest;
  }
}
