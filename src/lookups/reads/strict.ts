// Before a strict read looks at the cache, it asks the database whether undelivered work could concern its key.

import { keyBytes } from '../../client/placement/keys.js';
import type { ByteString } from '../../common/bytes.js';
import { answerWithin } from '../../common/deadline.js';
import { ignore } from '../../common/errors.js';
import { nextTick, performance, sleep } from '../../common/timers.js';
import { lookupIdIn } from '../../formats/stored-names.js';
import {
  KEY_BYTES,
  LOOKUP_DEADLINE,
  type PendingRow,
  type PendingWork,
  PLAIN_KEYS,
} from '../source/source.js';

/** A healthy delivery is over by then, and waiting for it is cheaper than having every read of a lookup run its query. */
const PATIENCE_MS = 30;

/** One answer, sorted for all the reads that share it. */
class Backlog {
  readonly everything: boolean;
  readonly keys = new Set<ByteString>();
  /** Work that may concern any key of a lookup with `watch: auto`, by the lookup's id. */
  readonly lookups = new Map<string, PendingRow[]>();

  constructor(work: PendingWork) {
    this.everything = work === 'everything';
    for (const row of work === 'everything' ? [] : work) {
      const id = row.isExact ? undefined : lookupIdIn(row.key);
      if (id === undefined) this.keys.add(row.key);
      else if (!this.lookups.get(id)?.push(row)) this.lookups.set(id, [row]);
    }
  }
}

export class StrictReads {
  readonly #pendingWork: (lookupIds: Set<string>) => Promise<PendingWork>;
  readonly #timeoutMs: number;
  /** The question that has not been put yet, which reads may still join. */
  #next: Promise<Backlog> | undefined;
  #askedAbout = new Set<string>();
  #previous: Promise<unknown> = Promise.resolve();

  constructor(pendingWork: (lookupIds: Set<string>) => Promise<PendingWork>, timeoutMs: number) {
    this.#pendingWork = pendingWork;
    this.#timeoutMs = timeoutMs;
  }

  /**
   * Whether the cache is sure to reflect every commit from before this call, for the items that `names` gives and for
   * the lookup with this id. Rejects if the database does not answer.
   */
  async isUpToDate(names: () => string[], lookupId?: string): Promise<boolean> {
    let awaitedId: number | undefined;
    for (let giveUpAt: number | undefined; ; await sleep(1)) {
      const { everything, keys, lookups } = await this.#ask(lookupId);
      if (
        everything ||
        (lookupId === undefined && keys.has(PLAIN_KEYS)) ||
        (keys.size > 0 && names().some((name) => keys.has(keyBytes(name).slice(0, KEY_BYTES))))
      )
        return false;
      const rows = lookupId === undefined ? undefined : lookups.get(lookupId);
      if (!rows) return true;
      if (rows.some(({ stuck }) => stuck)) return false;
      // Work that was committed since we first asked does not concern us.
      const lastId = awaitedId ?? Math.max(...rows.map(({ id }) => id));
      if (rows.every(({ id }) => id > lastId)) return true;
      awaitedId = lastId;
      giveUpAt ??= performance.now() + PATIENCE_MS;
      if (performance.now() > giveUpAt) return false;
    }
  }

  /** Reads that arrive together share one question, which is put after all of them have arrived. */
  #ask(lookupId: string | undefined): Promise<Backlog> {
    if (lookupId !== undefined) this.#askedAbout.add(lookupId);
    if (this.#next) return this.#next;
    const asking = this.#previous
      .then(() => new Promise<void>(nextTick))
      .then(async () => {
        const lookupIds = this.#askedAbout;
        [this.#next, this.#askedAbout] = [undefined, new Set()];
        return new Backlog(await this.#pendingWork(lookupIds));
      });
    this.#next = answerWithin(this.#timeoutMs, asking, LOOKUP_DEADLINE);
    this.#previous = this.#next.catch(ignore);
    return this.#next;
  }
}
