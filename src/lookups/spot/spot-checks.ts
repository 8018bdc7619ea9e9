// Spot checks, for whatever makes a value stale that nothing else notices.
//
// Processes to which the same lookups mean the same form a circle. Each leaves a sample of its hits in memcached, and in
// each round one of them checks some: a daemon if the circle has one. So PostgreSQL's load does not grow with the readers.
import { keyBytes } from '../../client/placement/keys.js';
import { routerOf } from '../../client/router.js';
import { messageOf } from '../../common/errors.js';
import type { Logger } from '../../common/log.js';
import { clearTimeout, setTimeout } from '../../common/timers.js';
import type { Lookup } from '../../config/schema.js';
import { KeyPatterns } from '../../trust/key-patterns.js';
import { draw, HitSample, type HotKey } from '../source/hit-sample.js';
import type { LookupMatch } from '../source/source.js';
import { Board } from './board.js';
import { type Checked, Comparison, OUTCOMES, type Outcome } from './compare.js';

const ROUND_SECONDS = 5;
const KEYS_PER_ROUND = 50;
/** How long programs leave the checks to a daemon that has gone. */
const DAEMON_SECONDS = 2 * ROUND_SECONDS + 2;

/** The key is left out where the answer agrees. */
type Result = [lookup: string, outcome: Outcome, key?: string];

const isHotKey = (entry: unknown): entry is HotKey =>
  Array.isArray(entry) && typeof entry[0] === 'string' && Number.isInteger(entry[1]) && entry[1] > 0;

const isResult = (entry: unknown): entry is Result =>
  Array.isArray(entry) && typeof entry[0] === 'string' && OUTCOMES.includes(entry[1]);

export class SpotChecks {
  /** The outcomes of this process's checks. A daemon also has those of programs. */
  readonly counts: Record<Outcome, number> = { agrees: 0, varies: 0, stale: 0 };
  readonly #lookups: Checked;
  readonly #written: Lookup[];
  readonly #query: Comparison['query'];
  readonly #log: Logger;
  readonly #samples: HitSample[] = [];
  /** Set in a daemon. */
  #onResult: ((lookup: string, outcome: Outcome) => void) | undefined;
  #timer: NodeJS.Timeout | undefined;
  #stopped = false;

  constructor(lookups: Checked, written: Lookup[], query: Comparison['query'], log: Logger) {
    this.#lookups = lookups;
    this.#written = written;
    this.#query = query;
    this.#log = log;
  }

  /** For the hits of one lookup. */
  newSample(): HitSample {
    const sample = new HitSample(() => this.#schedule());
    this.#samples.push(sample);
    return sample;
  }

  /** For a daemon: checks for the programs of its circle, and hears the results of all others. */
  serve(onResult: (lookup: string, outcome: Outcome) => void): void {
    this.#onResult = onResult;
    this.#schedule();
  }

  stop(): void {
    this.#stopped = true;
    clearTimeout(this.#timer);
  }

  #schedule(): void {
    if (this.#timer || this.#stopped || this.#lookups.source.closed) return;
    this.#timer = setTimeout(async () => {
      await this.round().catch((error) => this.#log.debug({ error: messageOf(error) }, 'spot checks failed'));
      this.#timer = undefined;
      if (this.#onResult || this.#samples.some(({ isEmpty }) => !isEmpty)) this.#schedule();
    }, 1000 * ROUND_SECONDS).unref();
  }

  /** Runs by itself, in a daemon and wherever there are hits. */
  async round(): Promise<void> {
    const { client, source, trust } = this.#lookups;
    const hits = this.#samples.flatMap((sample) => sample.take());
    const router = routerOf(client);
    const server = router.servers.find(({ up }) => up);
    if (!server || !source.aside || source.closed || trust.isOverdue) return;
    const database = trust.audit.stampOwner ?? source.identity ?? '';
    const everyone = new Board(router, server, database);
    if (this.#onResult) for (const result of await everyone.take('results', isResult)) this.#record(result);
    if (source.spotChecks === false) return;

    const circle = new Board(router, server, [database, this.#meanings()]);
    await circle.post('keys', this.#draw(hits));
    if (this.#onResult) await circle.mark('daemon', DAEMON_SECONDS);
    else if (await circle.has('daemon')) return;
    if (!trust.isCurrent || !(await circle.claim('turn', ROUND_SECONDS))) return;
    const drawn = this.#draw(await circle.take('keys', isHotKey));
    const matches = drawn.flatMap(([key]) => this.#lookups.match(key) ?? []);
    if (matches.length === 0) return;

    const results: Result[] = [];
    const report = ({ lookup, key }: LookupMatch, outcome: Outcome) => {
      const result: Result = outcome === 'agrees' ? [lookup.key, outcome] : [lookup.key, outcome, key];
      results.push(result);
      this.#record(result);
    };
    await source
      .aside((checking) => new Comparison(this.#lookups, checking, this.#query).run(matches, report))
      .finally(() => this.#onResult || everyone.post('results', results));
  }

  /** A process that passes a lookup over cannot judge it for one that does not. */
  #meanings(): unknown {
    const { plans, doubts } = this.#lookups.trust.audit;
    return this.#written.map((lookup) => [
      lookup.key,
      plans?.[lookup.key]?.id ?? lookup.query,
      lookup.spotChecks !== false,
      doubts.some(({ patterns, server }) => !server && patterns?.includes(lookup.key)),
    ]);
  }

  #draw(hits: HotKey[]): HotKey[] {
    const { client, trust } = this.#lookups;
    const watched = new KeyPatterns(trust.audit.watched ?? []);
    const groups = new Map<Lookup, HotKey[]>();
    for (const hot of hits) {
      const lookup = this.#lookups.match(hot[0])?.lookup;
      if (!lookup || lookup.spotChecks === false) continue;
      // With a ttl and no watch at all, it is meant to be stale for that long.
      if (!lookup.watch && (lookup.ttl ?? client.config.defaultTtl) && !watched.fit(keyBytes(hot[0])))
        continue;
      if (!groups.get(lookup)?.push(hot)) groups.set(lookup, [hot]);
    }
    return draw([...groups.values()], KEYS_PER_ROUND);
  }

  #record([lookup, outcome, key]: Result): void {
    this.counts[outcome]++;
    this.#onResult?.(lookup, outcome);
    if (outcome === 'varies')
      this.#log.info(
        { lookup, key },
        'a spot check cleared an answer that varies with the clock or the order of rows',
      );
    if (outcome === 'stale') {
      const remedy =
        'see that "reads" or the watches name every table that the query reads; "mcdbridge explain" lists them';
      this.#log.error({ lookup, key, remedy }, 'a spot check found a stale answer, and cleared it');
    }
  }
}
