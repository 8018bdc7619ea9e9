import type { Server } from '../../../src/client/connection/server.js';
import { within } from '../../../src/common/deadline.js';
import { ignore } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import { firstStamp, lead, nextStamp, Stamps } from '../../../src/trust/stamps.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { stampOwner } from '../formats/audit-records.js';
import { distrust } from './distrust.js';
import type { PlacementInUse, Placements } from './placements.js';
import { NEW_HISTORY } from './server-doubts.js';

const SERVER_WAIT_MS = 300;

const READ_HISTORY = `select history, history is distinct from (select h.history from mcd.history h) as changed from mcd.current_history() history`;

const NOTE_HISTORY = `
  insert into mcd.history (history) select $1 from mcd.refresh_all() on conflict (only_row) do update set history = excluded.history`;

// A stamp must be on disk before it is on the server, or a crash would look like a restore.
const STORE = `
  with stamped as (
    update mcd.servers s set stamp = new.stamp from jsonb_to_recordset($1) as new (placement int, server text, stamp text)
    where (s.placement, s.server) = (new.placement, new.server))
  select set_config('synchronous_commit', 'local', true)`;

const STRANGE_STAMP = 'it was not being cleared for this database, or the database has gone back in time';

/** The active invalidator's side of src/trust/stamps.ts. */
export class Stamper {
  private constructor(
    readonly db: Queryable,
    readonly placements: Placements,
    readonly history: string,
    readonly log: Logger,
  ) {}

  /** Orders a sweep, and a refresh of every switch, if this is not the database that was last led. */
  static async start(db: Queryable, placements: Placements, log: Logger): Promise<Stamper> {
    const { history, changed } = await queryRow<{ history: string; changed: boolean }>(db, READ_HISTORY);
    if (changed) {
      log.warn({ reason: NEW_HISTORY }, 'sweeping the cache');
      await distrust(db, { scope: 'lookups' }, NEW_HISTORY);
      await db.query(NOTE_HISTORY, [history]);
    }
    return new Stamper(db, placements, history, log);
  }

  async stampAll(): Promise<void> {
    const rebuilt = await this.db.query(`select from mcd.history where history = ''`);
    if (rebuilt.length > 0) throw new Error('schema mcd has been rebuilt');
    const rows = await this.db.query<{ placement: number; server: string; stamp: string | null }>({
      name: 'stamps',
      text: 'select placement, server, stamp from mcd.servers',
    });
    const reads = this.placements.inUse.flatMap((placement) =>
      placement.cluster.servers.map((server) => {
        const row = rows.find((known) => known.placement === placement.id && known.server === server.name);
        return row && server.up
          ? within(SERVER_WAIT_MS, this.#next(placement, server, row.stamp).catch(ignore), ignore)
          : undefined;
      }),
    );
    const due = (await Promise.all(reads)).filter((next) => next !== undefined);
    if (due.length === 0) return;
    for (const { placement, server } of due.filter(({ strange }) => strange))
      await distrust(this.db, { scope: 'lookups', server, placements: [placement] }, STRANGE_STAMP);
    await this.db.query({ name: 'stamp', text: STORE, values: [JSON.stringify(due)] });
    await within(SERVER_WAIT_MS, Promise.allSettled(due.map(({ write }) => write())), ignore);
  }

  async #next({ id, cluster, digest }: PlacementInUse, server: Server, recorded: string | null) {
    const stamps = new Stamps(cluster, stampOwner(this.history, digest));
    const item = await stamps.read(server);
    const found = item?.value.toString();
    // It is one behind if our last write did not arrive.
    const ours = found !== undefined && recorded !== null && [0, -1].includes(lead(found, recorded));
    const strange = found !== undefined && !ours;
    if (strange) this.log.warn({ server: server.name, reason: STRANGE_STAMP }, 'sweeping a server');
    const stamp = ours ? nextStamp(found) : firstStamp(strange);
    return {
      placement: id,
      server: server.name,
      stamp,
      strange,
      write: () => stamps.write(server, stamp, item),
    };
  }
}
