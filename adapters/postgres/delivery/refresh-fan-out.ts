// The active invalidator's part in `refresh`: it moves what triggers have queued to the targets that it concerns.
import type { Queryable } from '../connection/session.js';
import { EVERYTHING, parseRefreshKey } from '../formats/refresh-keys.js';
import type { Entry } from './outbox.js';

/** Counting what waits takes time, so it is done only after this many objects. */
const COUNT_EVERY = 1000;

const QUEUE = `
  select mcd.queue_refreshes(array_agg(id), array_agg(object))
  from unnest($1::text[], $2::bytea[]) changed (source, object) join mcd.refresh_targets using (source)`;

const OVERFLOWING = `
  select id from mcd.refresh_targets t
  where exists (select from mcd.refreshes where target = t.id offset t.max_objects)`;

const COLLAPSE = `
  with everything as (select mcd.queue_refreshes(array[$1], array['${EVERYTHING}'::bytea]))
  delete from mcd.refreshes using everything where target = $1 and object <> '${EVERYTHING}'`;

export class FanOut {
  readonly #changes = new Map<string, { source: string; object: string }>();
  /** A predecessor may have stopped just short of counting. */
  #uncounted = COUNT_EVERY;

  constructor(readonly db: Queryable) {}

  /** Keeps the refreshes among `entries`, and gives the others, so that memcached can have those first. */
  setAside(entries: Entry[]): Entry[] {
    return entries.filter(({ op, key }) => {
      const change = op === 'delete' ? parseRefreshKey(key) : undefined;
      if (change) this.#changes.set(change.source + change.object, change);
      return !change;
    });
  }

  /** Comes before their rows leave the outbox. Queueing a refresh twice does no harm. */
  async queue(): Promise<void> {
    if (this.#changes.size === 0) return;
    const all = [...this.#changes.values()];
    this.#changes.clear();
    const values = [all.map(({ source }) => source), all.map(({ object }) => Buffer.from(object))];
    await this.db.query({ name: 'queue refreshes', text: QUEUE, values });
    this.#uncounted += all.filter(({ object }) => object !== EVERYTHING).length;
    if (this.#uncounted >= COUNT_EVERY) await this.#collapse();
  }

  async #collapse(): Promise<void> {
    for (const { id } of await this.db.query<{ id: string }>(OVERFLOWING))
      await this.db.query(COLLAPSE, [id]);
    this.#uncounted = 0;
  }
}
