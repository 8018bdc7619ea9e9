// A daemon tells the database how it places keys. Only a lock shows that it still runs, since rows outlive it,
// and are copied with the database.

import type { CacheConfig } from '../../../src/client/options/cache.js';
import { rulesOf, serverNames } from '../../../src/client/placement/placement.js';
import type { Lookup, Watch } from '../../../src/config/schema.js';
import { patternsOf } from '../../../src/trust/key-patterns.js';
import { lendSettings } from '../compat/first-release.js';
import type { Queryable } from '../connection/session.js';
import { begin } from '../connection/transactions.js';
import { LOCKS, PLACEMENT_LOCKS, placementLock } from '../formats/locks.js';
import { ownersOf } from '../formats/seal-names.js';

/** What the active invalidator needs to know of another daemon, beyond its placement. */
export type PlacementSettings = Pick<CacheConfig, 'exclusive' | 'protocol'> & { patterns: string[] };

export class Registration {
  readonly rules: string;
  readonly #settings: PlacementSettings;

  readonly cache: CacheConfig;
  readonly #lookups: Lookup[];

  constructor({ cache, watch, lookups = [] }: { cache: CacheConfig; watch?: Watch[]; lookups?: Lookup[] }) {
    this.cache = cache;
    this.#lookups = lookups;
    const patterns = patternsOf({ watch, lookups });
    this.rules = JSON.stringify(rulesOf(cache));
    this.#settings = { exclusive: cache.exclusive, protocol: cache.protocol, patterns };
  }

  /** For as long as the session lasts. The row must survive a crash, or the next placement would pass for the first. */
  async open(db: Queryable): Promise<void> {
    await db.query(`select pg_advisory_lock_shared(${PLACEMENT_LOCKS}, ${placementLock('$1::jsonb')})`, [
      this.rules,
    ]);
    await db.query(`select pg_advisory_lock_shared(${LOCKS.readsChanges})`);
    await db.query(`${begin()}; set local synchronous_commit = local`);
    await this.#record(db);
    await db.query('commit');
    await lendSettings(db, this.#settings);
    await this.#recordNewLookups(db);
  }

  /** A lookup can be added with no `install`. Its query is noted all the same, so that an edit will be noticed. */
  async #recordNewLookups(db: Queryable): Promise<void> {
    const seals = [...ownersOf(this.#lookups)]
      .filter(([, { lookup }]) => !lookup.watch)
      .map(([subject, { lookup, definition }]) => ({
        subject,
        patterns: [lookup.key],
        definitions: [definition],
      }));
    await db.query(
      `insert into mcd.seals (subject, patterns, definitions)
       select subject, patterns, definitions from jsonb_populate_recordset(null::mcd.seals, $1)
       where subject not in (select subject from mcd.seals) on conflict do nothing`,
      [JSON.stringify(seals)],
    );
  }

  async renew(db: Queryable): Promise<void> {
    await this.#record(db);
    await lendSettings(db, this.#settings);
  }

  async #record(db: Queryable): Promise<void> {
    // Under the very first placement, nothing is cached yet.
    await db.query(
      `insert into mcd.placements (rules, trusted, settings)
       select $1, case when exists (select from mcd.placements) then '{}' else $2::text[] end, $3
       on conflict (md5(rules::text)) do update set seen_at = now(), settings = excluded.settings`,
      [this.rules, serverNames(this.cache), this.#settings],
    );
  }
}
