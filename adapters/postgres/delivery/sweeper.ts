// Works off mcd.sweeps. Only the active invalidator does, since a sweep is of use only where keys are being cleared.
import { setTimeout as sleep } from 'node:timers/promises';
import { deleteKeys } from '../../../src/client/admin/clearing.js';
import type { PlacementRules } from '../../../src/client/placement/placement.js';
import { ignore, MemcachedError } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import { generationNames } from '../../../src/formats/stored-names.js';
import { type SweepOrder, sweep } from '../../../src/trust/sweep.js';
import type { Queryable } from '../connection/session.js';
import type { PlacementInUse, Placements } from '../trust/placements.js';

const RETRY_MS = 1000;

const READ_DUE = `
  select id, placement, server, scope, patterns, kept_by as "keptBy" from mcd.sweeps
  where server is null or not_before <= now() order by not_before`;

/** Turns each row for every server into one for each. An earlier release's row has no scope. */
const SPREAD = `
  with everywhere as (delete from mcd.sweeps where server is null and exists (select from mcd.servers) returning *)
  select mcd.distrust(case when patterns is null then mcd.scope 'lookups' else 'patterns' end, reason, s.server,
                      patterns => patterns, not_before => not_before)
  from everywhere, (select distinct server from mcd.servers) s`;

const AUTO_LOOKUPS = `select id from mcd.catalogue where entry ? 'auto'`;
const WATCHED_PATTERNS = `select unnest(patterns) as pattern from mcd.seals where subject like 'table %'`;

/** What an earlier sweep left stays, unless this one has dealt with every pattern. */
const FINISH = `
  with done as (delete from mcd.sweeps where id = any ($3))
  update mcd.servers set
    leftovers = case when $5 then $4 when leftovers = 'all' then leftovers else coalesce($4, leftovers) end,
    leftovers_since = case when $4 is null then leftovers_since else gen_random_uuid() end,
    epoch = case when $6 then gen_random_uuid() else epoch end
  where placement = $1 and server = $2`;

interface Row {
  id: string;
  placement: number;
  server: string | null;
  scope: string | null;
  patterns: string[] | null;
  keptBy: PlacementRules[] | null;
}

export class Sweeper {
  /** One at a time on each server, which lists its keys for one client at a time. */
  readonly #busy = new Set<string>();

  constructor(
    readonly db: Queryable,
    readonly placements: Placements,
    readonly log: Logger,
    /** Aborted when the session ends. A sweep that loses the database aborts it too. */
    readonly session: AbortController,
  ) {}

  /** Starts the sweeps that are due. They go on in the background. */
  async startDue(): Promise<void> {
    const idle = (server: string) => !busyBefore.has(server) && !this.#busy.has(server);
    // A sweep that ends during the query may have finished rows that the query still shows.
    const busyBefore = new Set(this.#busy);
    const due = await this.db.query<Row>({ name: 'sweeps', text: READ_DUE });
    if (due.some(({ server }) => server === null)) await this.db.query(SPREAD);
    for (const { placement: id, server } of due) {
      const placement = this.placements.inUse.find((candidate) => candidate.id === id);
      if (!placement || !server || !idle(server)) continue;
      this.#busy.add(server);
      this.#sweep(
        placement,
        server,
        due.filter((row) => row.placement === id && row.server === server),
      )
        .catch((error) => this.session.abort(error))
        .finally(() => this.#busy.delete(server));
    }
  }

  /** At once, since readers hear of the server's new epoch only with their next audit. */
  async #retireAutoLookups({ cluster }: PlacementInUse, serverName: string): Promise<void> {
    const lookups = await this.db.query<{ id: string }>(AUTO_LOOKUPS);
    const located = lookups.flatMap(({ id }) => generationNames(id)).map((name) => cluster.locate(name));
    const here = located.filter(({ server }) => server.name === serverName);
    if (here[0])
      await deleteKeys(
        cluster,
        here[0].server,
        here.map(({ key }) => key),
      );
  }

  async #sweep(placement: PlacementInUse, server: string, rows: Row[]): Promise<void> {
    const { signal } = placement.claim;
    const cache = { ...placement.cluster.config, exclusive: placement.settings?.exclusive ?? false };
    const watched = await this.db.query<{ pattern: string }>(WATCHED_PATTERNS);
    const order = orderFor(rows, [
      ...(placement.settings?.patterns ?? []),
      ...watched.map(({ pattern }) => pattern),
    ]);
    try {
      if (rows.some(({ patterns }) => !patterns)) await this.#retireAutoLookups(placement, server);
      const { deleted, leftovers } = await sweep(cache, server, order, signal);
      const lacksNewEpoch = rows.some(({ scope, patterns }) => !scope && !patterns);
      const thorough =
        order.keptBy?.length === 0 || order.ours.every((pattern) => order.stale.includes(pattern));
      await this.db.query(FINISH, [
        placement.id,
        server,
        rows.map(({ id }) => id),
        leftovers,
        thorough,
        lacksNewEpoch,
      ]);
      if (leftovers !== 'all') this.log.info({ server, deleted }, 'swept copies that may have been stale');
      else
        this.log.warn(
          { server },
          'a server does not list its keys, so each is deleted when it is first read',
        );
    } catch (error) {
      if (signal.aborted) return;
      if (!(error instanceof MemcachedError)) throw error;
      this.log.warn({ server, error: error.reason }, 'cannot sweep a server yet; lookups pass it over');
      await sleep(RETRY_MS, undefined, { signal }).catch(ignore);
    }
  }
}

/** One listing serves all the rows of a server. */
function orderFor(rows: Row[], patterns: string[]): SweepOrder {
  const ours = [...new Set([...patterns, ...rows.flatMap((row) => row.patterns ?? [])])];
  const moves = rows.filter(({ keptBy }) => keptBy);
  return {
    id: (moves.at(-1) ?? rows[0])?.id ?? '',
    ours,
    stale: rows.filter(({ keptBy }) => !keptBy).flatMap((row) => row.patterns ?? ours),
    keptBy: moves.length > 1 ? [] : (moves[0]?.keptBy ?? undefined),
  };
}
