// Keeps every page of a deck with `preload` in memcached. Any number of processes may run one; they take turns.
import { randomUUID } from 'node:crypto';
import { release, swap } from '../../client/commands/operations.js';
import { keyBytes } from '../../client/placement/keys.js';
import type { Router } from '../../client/router.js';
import { ignore, messageOf } from '../../common/errors.js';
import type { Logger } from '../../common/log.js';
import { clearTimeout, performance, setTimeout } from '../../common/timers.js';
import { changeTokenName, preloadName } from '../../formats/deck-names.js';
import type { ReaderPlan } from '../../formats/reader-plan.js';
import type { DeckLookup } from './deck-lookup.js';
import { DeckWalk } from './deck-walk.js';

const LOOK_EVERY_MS = 250;
/** How long a process that has died keeps its turn. */
const TURN_SECONDS = 5;
/** After a walk, the rest as a multiple of its time without its queries: if the deck changes, and if it does not. */
const REST = { changed: 4, unchanged: 50 };
/** Nothing announces a page that expires or is evicted, so there is a walk this often in any case. */
const WALK_EVERY_MS = { least: 1000, most: 60_000 };

const PROBLEMS = {
  keepsLosing: 'its pages do not stay; give memcached more memory, or the lookup a longer ttl',
  keepsLacking: 'some pages cannot be stored, as when an answer is too large, or expires within a second',
  needsQueries:
    'some numbers need PostgreSQL: their mcd_expires_at has passed, or a prefix has "no row" and the lookup no ttl or absentTtl',
};

export interface Fullness {
  key: string;
  /** Whether a walk has found an answer for every number, and nothing has changed since. */
  full: boolean;
  /** Those found by the latest walk, of those that it knows of so far. */
  pages: number;
  knownPages: number;
  problem?: string;
}

/** What the process whose turn it is leaves in memcached. With no owner, its walk has failed, and the turn is free. */
type Note = Omit<Fullness, 'key'> & { owner?: string; version: string };

export class Preloader {
  readonly #reader: DeckLookup;
  readonly #router: Router;
  readonly #log: Logger;
  readonly #owner = randomUUID();
  #walk: DeckWalk | undefined;
  #walking: Promise<void> | undefined;
  /** How the last walk ended, and the version of the deck before it began. */
  #last = {
    version: '',
    full: false,
    pages: 0,
    knownPages: 0,
    problem: undefined as string | undefined,
    filled: 0,
    lacking: 0,
  };
  #next = { earliest: 0, latest: 0 };
  #timer: NodeJS.Timeout | undefined;
  #looking: Promise<void> | undefined;
  #hasTurn = false;
  #leavesTurnUntil = 0;
  #stopped = false;

  constructor(reader: DeckLookup, router: Router, log: Logger) {
    [this.#reader, this.#router, this.#log] = [reader, router, log];
  }

  start(): void {
    clearTimeout(this.#timer);
    this.#timer = setTimeout(() => {
      this.#looking = this.#look()
        .catch(ignore)
        .then(() => (this.#stopped ? undefined : this.start()));
    }, LOOK_EVERY_MS).unref();
  }

  /** Hands the turn on. The batches that are under way end by themselves. */
  async stop(): Promise<void> {
    this.#stopped = true;
    clearTimeout(this.#timer);
    await this.#looking;
    const { plan } = this.#reader;
    const found = this.#hasTurn && plan ? await this.#readNote(plan).catch(ignore) : undefined;
    this.#hasTurn = false;
    if (found?.note.owner === this.#owner) await release(found.route, found.cas);
  }

  /** As any process sees it. Never rejects. */
  async fullness(): Promise<Fullness> {
    const { key } = this.#reader.loader.lookup;
    const empty = (problem: string) => ({ key, full: false, pages: 0, knownPages: 0, problem });
    await this.#reader.trust.catchUp();
    const { plan } = this.#reader;
    if (!plan) return empty('it is not installed, or PostgreSQL does not answer');
    try {
      const found = await this.#readNote(plan);
      if (!found) return empty('no process is preloading it');
      const { owner, version, full, ...rest } = found.note;
      return { key, ...rest, full: full && version === (await this.#version(plan)) };
    } catch (error) {
      return empty(messageOf(error));
    }
  }

  async #look(): Promise<void> {
    await this.#reader.trust.catchUp();
    const { plan } = this.#reader;
    this.#hasTurn = plan !== undefined && (await this.#takeTurn(plan).catch(() => false));
    if (!plan || !this.#hasTurn || this.#walking) return;
    const version = await this.#version(plan);
    const isDue = performance.now() >= this.#next[version === this.#last.version ? 'latest' : 'earliest'];
    if (isDue) this.#walking = this.#walkOnce(plan, version).finally(() => (this.#walking = undefined));
  }

  async #walkOnce(plan: ReaderPlan, version: string): Promise<void> {
    const [before, startedAt] = [this.#last, performance.now()];
    const isCurrent = () => this.#reader.plan?.epoch === plan.epoch;
    const walk = new DeckWalk(this.#reader, plan, (pages) =>
      this.#hasTurn && !this.#stopped && isCurrent() ? pages : 0,
    );
    const isRepeat = version === before.version;
    this.#walk = walk;
    if (!isRepeat) this.#last = { ...before, full: false };
    const failure = await walk.run().then(ignore, messageOf);
    this.#walk = undefined;

    // The deletes of one change reach the servers one by one, so it takes a walk with nothing to fill to be sure.
    const { cached, filled, known, lacking } = walk;
    const isComplete = !failure && cached === known && filled === 0;
    const full = isComplete && !walk.needsQueries;
    const keepsLosing = isRepeat && Math.min(filled, before.filled) > cached / 10;
    const keepsLacking = isRepeat && Math.min(lacking, before.lacking) > 0;
    const problem =
      failure ??
      walk.problem ??
      (keepsLosing ? PROBLEMS.keepsLosing : undefined) ??
      (keepsLacking ? PROBLEMS.keepsLacking : undefined) ??
      (walk.needsQueries ? PROBLEMS.needsQueries : undefined);
    this.#last = { version, full, pages: cached, knownPages: known, problem, filled, lacking };
    const lookup = this.#reader.loader.lookup.key;
    if (problem && problem !== before.problem && !this.#stopped)
      this.#log.warn({ lookup, error: problem }, 'cannot preload all of a deck');
    if (filled > cached / 2) this.#log.info({ lookup, pages: filled }, 'preloaded a deck');

    const now = performance.now();
    const ownMs = Math.max(0, now - startedAt - walk.queryMs);
    const earliest = now + Math.min(REST.changed * ownMs, WALK_EVERY_MS.most);
    const restMs = isComplete
      ? REST.unchanged * ownMs
      : keepsLosing
        ? REST.unchanged * (now - startedAt)
        : REST.changed * ownMs;
    const leastMs = full || problem ? WALK_EVERY_MS.least : 0;
    this.#next = { earliest, latest: now + Math.min(Math.max(restMs, leastMs), WALK_EVERY_MS.most) };
    // Another process may do better, so the turn is free until the next walk is due.
    if (failure || walk.isCutOff) this.#leavesTurnUntil = this.#next.latest;
  }

  #version(plan: ReaderPlan): Promise<string> {
    const { store, loader } = this.#reader;
    return store.version(plan, loader.lookup.key, changeTokenName(plan.id));
  }

  /** Also publishes how far it has got. */
  async #takeTurn(plan: ReaderPlan): Promise<boolean> {
    const found = await this.#readNote(plan);
    if (found?.note.owner && found.note.owner !== this.#owner) return false;
    const owner = performance.now() < this.#leavesTurnUntil ? undefined : this.#owner;
    const [walk, { version, full, pages, knownPages, problem }] = [this.#walk, this.#last];
    const isFilling = walk && (walk.filled > 0 || pages === 0);
    const note: Note = isFilling
      ? { owner, version, full: false, pages: walk.cached, knownPages: walk.known }
      : { owner, version, full, pages, knownPages, problem };
    const payload = { value: keyBytes(JSON.stringify(note)), flags: 0, expiry: TURN_SECONDS };
    const { key, connection } = this.#router.route(preloadName(plan.id));
    const outcome = found
      ? await swap(found.route, found.cas, payload)
      : await connection.send({ verb: 'store', mode: 'add', key, ...payload });
    return outcome === 'stored' && owner !== undefined;
  }

  async #readNote({ id }: ReaderPlan) {
    const route = this.#router.route(preloadName(id));
    const item = await route.connection.send({ verb: 'read', key: route.key, uncounted: true });
    return item && { route, cas: item.cas, note: JSON.parse(item.value.toString()) as Note };
  }
}

export function describeFullness({ full, pages, knownPages, problem }: Fullness): string {
  if (full) return `full, in ${pages} pages`;
  const share = knownPages > 0 ? Math.min(99, Math.floor((100 * pages) / knownPages)) : 0;
  return `${share}% full, ${pages} of ${knownPages} known pages${problem ? `; ${problem}` : ''}`;
}
