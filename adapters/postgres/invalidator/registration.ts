// A daemon tells the database how it places keys. Only a lock shows that it still runs, since rows outlive it,
// and are copied with the database.

import type { CacheConfig } from '../../../src/client/options/cache.js';
import { rulesOf, serverNames } from '../../../src/client/placement/placement.js';
import type { Lookup, Watch } from '../../../src/config/schema.js';
import { patternsOf } from '../../../src/trust/key-patterns.js';
import { LOCK_SPACE, type Queryable, THIS_DATABASE } from '../connect.js';
import { ownersOf } from '../seals/subjects.js';

export const PLACEMENT_LOCKS = LOCK_SPACE + 1;
export const lockKey = (rules: string) => `('x' || left(md5(${rules}::text), 7))::bit(28)::int`;

/** What the active invalidator needs to know of another daemon, beyond its placement. */
export type PlacementSettings = Pick<CacheConfig, 'exclusive' | 'protocol'> & { patterns: string[] };

/** Whether only daemons from before migration 4 have used the row `p`. They record no settings. */
const ONLY_OLD_DAEMONS = `(p.settings is null or p.settings ? 'borrowed')`;

/** A row that came with a copy of the database was last renewed before the copy was upgraded. */
const RENEWED_SINCE_UPGRADE = `${ONLY_OLD_DAEMONS} and p.seen_at > (select min(applied_at) from mcd.compatible_migrations)`;

export const oldDaemonRuns = (condition = 'true') => `exists (
  select from pg_stat_activity where datid = ${THIS_DATABASE} and application_name like 'mcdbridge invalidator %' and ${condition}
    and pid not in (select pid from pg_locks where locktype = 'advisory' and classid = ${PLACEMENT_LOCKS}))`;

/**
 * Whether a daemon is using the row `p` of mcd.placements. A host that has vanished may leave its session behind.
 * Daemons from before migration 4 take no lock; they renew their row every 2 s, except while they sweep. Their
 * sessions cannot be recognized if the URL sets application_name.
 */
export const IN_USE = `p.seen_at > now() - interval '60 s' and (
  ${lockKey('p.rules')} in (select objid::int from pg_locks where locktype = 'advisory' and classid = ${PLACEMENT_LOCKS} and database = ${THIS_DATABASE})
  or case when p.seen_at > now() - interval '6 s' then ${RENEWED_SINCE_UPGRADE} or ${oldDaemonRuns()}
          else ${ONLY_OLD_DAEMONS} and ${oldDaemonRuns()} end)`;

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
    await db.query(`select pg_advisory_lock_shared(${PLACEMENT_LOCKS}, ${lockKey('$1::jsonb')})`, [
      this.rules,
    ]);
    await db.query('begin; set local synchronous_commit = local');
    await this.#record(db);
    await db.query('commit');
    await this.#lendPatterns(db);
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
    await this.#lendPatterns(db);
  }

  /** Without patterns, a sweep under an old daemon's placement would recognize no key as ours. */
  async #lendPatterns(db: Queryable): Promise<void> {
    await db.query('update mcd.placements set settings = $1 where settings is null', [
      { ...this.#settings, exclusive: false, borrowed: true },
    ]);
  }

  async #record(db: Queryable): Promise<void> {
    // The very first placement has no past to be stale from.
    await db.query(
      `insert into mcd.placements (rules, trusted, settings)
       select $1, case when exists (select from mcd.placements) then '{}' else $2::text[] end, $3
       on conflict (md5(rules::text)) do update set seen_at = now(), settings = excluded.settings`,
      [this.rules, serverNames(this.cache), this.#settings],
    );
  }
}
