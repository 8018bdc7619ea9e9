// The active invalidator's view of the placements that daemons are using. There is more than one only while a change
// of servers is rolled out. A copy can be trusted only if it has been cleared all along, so keys are cleared under
// each of them, and a new one starts with a sweep.
import { setTimeout as sleep } from 'node:timers/promises';
import { Cluster } from '../../../src/client/cluster.js';
import { type PlacementRules, serverNames, withRules } from '../../../src/client/placement/placement.js';
import type { MemcachedError } from '../../../src/common/errors.js';
import type { Logger } from '../../../src/common/log.js';
import { AUDIT_EVERY_MS } from '../../../src/trust/audit.js';
import { IN_USE } from '../compat/first-release.js';
import type { Queryable } from '../connection/session.js';
import { literal } from '../formats/literals.js';
import { distrust, distrustCall, recordEmptied, recordRefusedFlush } from './distrust.js';
import type { PlacementSettings, Registration } from './registration.js';
import { NEW_SERVERS } from './server-doubts.js';

const READ = `
  select id, rules, md5(rules::text) as digest, trusted, settings, rules = $1 as own, case when rules = $1 then true else ${IN_USE} end as "inUse",
         array(select server from mcd.servers where placement = p.id) as known,
         array(select server from mcd.servers where placement = p.id and leftovers is not null
               union select server from mcd.sweeps where placement = p.id) as unclean
  from mcd.placements p`;

interface Row {
  id: number;
  rules: PlacementRules;
  trusted: string[];
  settings: PlacementSettings | null;
  own: boolean;
  inUse: boolean;
  digest: string;
  /** The servers that have a row in mcd.servers. */
  known: string[];
  unclean: string[];
}

export interface PlacementInUse {
  id: number;
  own: boolean;
  cluster: Cluster;
  settings: PlacementSettings | null;
  /** Of its rules. */
  digest: string;
  /** Aborted when it goes out of use, or claims less than it did. */
  claim: AbortController;
}

export class Placements {
  inUse: PlacementInUse[] = [];
  readonly #db: Queryable;
  readonly #cluster: Cluster;
  readonly #registration: Registration;
  readonly #log: Logger;

  constructor(db: Queryable, cluster: Cluster, registration: Registration, log: Logger) {
    this.#db = db;
    this.#cluster = cluster;
    this.#registration = registration;
    this.#log = log;
  }

  /** Starts clearing under new placements, and forgets those that are no longer in use. */
  async refresh(): Promise<void> {
    const rows = await this.#db.query<Row>({
      name: 'placements',
      text: READ,
      values: [this.#registration.rules],
    });
    const [live, abandoned] = [rows.filter(({ inUse }) => inUse), rows.filter(({ inUse }) => !inUse)];
    for (const row of live) {
      if (!this.inUse.some(({ id }) => id === row.id)) this.inUse.push(this.#open(row));
      for (const server of serverNames(row.rules).filter((name) => !row.known.includes(name))) {
        const keptBy = rows.filter((other) => isClean(other, server)).map(({ rules }) => rules);
        const suspect = { scope: 'server' as const, server, placements: [row.id], keptBy };
        // One query, so that no reader sees the server without its sweep.
        await this.#db.query(`insert into mcd.servers (placement, server) values (${row.id}, ${literal(server)});
          ${isClean(row, server) ? '' : `select ${distrustCall(suspect, NEW_SERVERS)}`}`);
      }
    }
    // A row must be gone before a key goes uncleared under it.
    if (abandoned.length > 0)
      await this.#db.query('delete from mcd.placements where id = any ($1)', [abandoned.map(({ id }) => id)]);
    this.inUse = this.inUse.filter((placement) => {
      const row = live.find(({ id }) => id === placement.id);
      if (!row || (placement.settings?.exclusive && !row.settings?.exclusive)) {
        placement.claim.abort();
        placement.claim = new AbortController();
      }
      if (row) placement.settings = row.settings;
      else if (!placement.own) void placement.cluster.close();
      return row;
    });
  }

  /** Under every placement but ours. */
  async distrustElsewhere(server: string): Promise<void> {
    const placements = this.others.map(({ id }) => id);
    await distrust(this.#db, { scope: 'server', server, placements }, 'it has missed invalidations');
  }

  /** Records how a flush went. After a refusal, it resolves once readers have had the time to hear of it. */
  async flushed(server: string, refusal: MemcachedError | undefined): Promise<void> {
    if (!refusal) return recordEmptied(this.#db, server);
    this.#log.error({ server, error: refusal.reason }, 'memcached refuses a flush');
    await recordRefusedFlush(this.#db, server);
    await sleep(2 * AUDIT_EVERY_MS, undefined, { ref: false });
  }

  async close(): Promise<void> {
    for (const { claim } of this.inUse) claim.abort();
    await Promise.all(this.others.map(({ cluster }) => cluster.close()));
  }

  get others(): PlacementInUse[] {
    return this.inUse.filter(({ own }) => !own);
  }

  #open({ id, own, rules, settings, digest }: Row): PlacementInUse {
    const { config } = this.#cluster;
    const protocol = settings?.protocol ?? config.protocol;
    return {
      id,
      own,
      settings,
      digest,
      claim: new AbortController(),
      cluster: own ? this.#cluster : new Cluster({ ...withRules(config, rules), protocol }),
    };
  }
}

function isClean({ known, unclean, trusted }: Row, server: string): boolean {
  return known.includes(server) ? !unclean.includes(server) : trusted.includes(server);
}
