// Keeps a change of servers, or of any other rule of placement, from exposing stale copies.
//
// A copy can be trusted only if it has been cleared all along. So the leader clears keys under every placement that
// a daemon is using, and a daemon that brings a new one first sweeps away the copies that none of those covered.
import { setTimeout as sleep } from 'node:timers/promises';
import { sweep } from '../../../src/client/clearing.js';
import { Cluster } from '../../../src/client/cluster.js';
import type { Server } from '../../../src/client/server.js';
import { type Logger, silentLogger } from '../../../src/common/log.js';
import type { ByteString } from '../../../src/common/write-buffer.js';
import type { CacheConfig } from '../../../src/config/cache.js';
import { rulesOf } from '../../../src/placement/placement.js';
import { type Queryable, queryRow } from '../connect.js';
import { deliverPromptly, sortByServer } from './deliver.js';
import type { Entry } from './outbox.js';

/** The leader's list of placements is never older than this when it delivers. */
const REFRESH_MS = 250;
/** A placement that no daemon has used for this long is forgotten. */
const UNUSED = '60 s';

interface Row {
  rules: Partial<CacheConfig>;
  trusted: string[];
}

export class Placements {
  readonly #db: Queryable;
  readonly #cluster: Cluster;
  readonly #log: Logger;
  readonly #rules: string;
  readonly #others = new Map<string, Cluster>();
  #refreshedAt = Number.NEGATIVE_INFINITY;

  constructor(db: Queryable, cluster: Cluster, log: Logger) {
    this.#db = db;
    this.#cluster = cluster;
    this.#log = log;
    this.#rules = JSON.stringify(rulesOf(cluster.config));
  }

  /** Says that our placement is in use, and sweeps the servers that are not trusted yet. One that is down stays so. */
  async adopt(): Promise<void> {
    const { servers } = this.#cluster;
    // The very first placement has no past to be stale from.
    const { trusted, age } = await queryRow<{ trusted: string[]; age: number }>(
      this.#db,
      `insert into mcd.placements (rules, trusted)
       select $1, case when exists (select from mcd.placements) then '{}' else $2::text[] end
       on conflict (md5(rules::text)) do update set seen_at = now()
       returning trusted, 1000 * date_part('epoch', now() - created_at) as age`,
      [this.#rules, servers.map(({ name }) => name)],
    );
    const untrusted = servers.filter(({ name }) => !trusted.includes(name));
    if (untrusted.length === 0) return;
    // By then the leader knows of us.
    await sleep(Math.max(0, 2 * REFRESH_MS - age));
    const others = await this.#readOthers();
    await Promise.all(untrusted.map((server) => this.#sweep(server, others)));
  }

  /** For the leader. A server that does not answer at once loses its trust instead of holding anyone up. */
  async clearElsewhere(entries: Entry[]): Promise<void> {
    if (performance.now() - this.#refreshedAt > REFRESH_MS) await this.#refresh();
    for (const [rules, cluster] of this.#others) {
      const courier = { cluster, log: silentLogger, confirm: async () => {} };
      const deletes = entries.map(
        (entry): Entry => (entry.op === 'flush' ? entry : { ...entry, op: 'delete' }),
      );
      const clearing = [...sortByServer(deletes, courier)].map(async ([server, all]) => {
        const jobs = all.filter(({ key }) => !this.#isOurs(server.name, key, cluster));
        if (jobs.length === 0 || (await deliverPromptly(server, jobs, courier))) return;
        await this.distrustElsewhere(server.name, rules);
      });
      await Promise.all(clearing);
    }
  }

  /** Under the given placement, or under all but ours. */
  async distrustElsewhere(server: string, rules?: string): Promise<void> {
    await this.#db.query(
      `update mcd.placements set trusted = array_remove(trusted, $1)
       where $1 = any (trusted) and rules <> $3 and rules = coalesce($2::jsonb, rules)`,
      [server, rules, this.#rules],
    );
  }

  async close(): Promise<void> {
    await Promise.all([...this.#others.values()].map((cluster) => cluster.close()));
  }

  async #refresh(): Promise<void> {
    const startedAt = performance.now();
    const rows = await this.#db.query<{ rules: string }>({
      name: 'placements',
      text: `with unused as (delete from mcd.placements where rules <> $1 and seen_at < now() - interval '${UNUSED}')
             select rules::text from mcd.placements where rules <> $1 and seen_at >= now() - interval '${UNUSED}'`,
      values: [this.#rules],
    });
    const current = rows.map(({ rules }) => rules);
    for (const [rules, cluster] of this.#others)
      if (!current.includes(rules) && this.#others.delete(rules)) void cluster.close();
    for (const rules of current)
      if (!this.#others.has(rules)) this.#others.set(rules, this.#clusterFor(JSON.parse(rules)));
    this.#refreshedAt = startedAt;
  }

  /** Whether our own delivery goes to the same place, where a delete would undo a queued store. A flush has no key. */
  #isOurs(server: string, key: ByteString | undefined, theirs: Cluster): boolean {
    const ours = this.#cluster;
    if (key === undefined) return ours.servers.some(({ name }) => name === server);
    return ours.namespace === theirs.namespace && ours.ownerOf(key) === server;
  }

  #clusterFor(rules: Row['rules']): Cluster {
    return new Cluster({ ...this.#cluster.config, ringHash: undefined, weightedRing: undefined, ...rules });
  }

  #readOthers(): Promise<Row[]> {
    return this.#db.query<Row>('select rules, trusted from mcd.placements where rules <> $1', [this.#rules]);
  }

  async #sweep(server: Server, others: Row[]): Promise<void> {
    const vouching = others
      .filter(({ trusted }) => trusted.includes(server.name))
      .map(({ rules }) => this.#clusterFor(rules));
    if (!(await sweep(this.#cluster, server, vouching, this.#log))) return;
    await this.#db.query(
      'update mcd.placements set trusted = array_append(array_remove(trusted, $1), $1) where rules = $2',
      [server.name, this.#rules],
    );
  }
}
