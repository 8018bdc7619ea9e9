// The statements with which a daemon takes turns on the switches' nodes.
import { randomUUID } from 'node:crypto';
import { ignore } from '../../../src/common/errors.js';
import { type RefreshQueue, TURN_LAPSE_MS, type Turn, type Waiting } from '../../../src/refresh/queue.js';
import type { Target } from '../../../src/refresh/targets.js';
import { requireOwnBackend } from '../connection/pooler.js';
import { type Queryable, queueSettings, Session } from '../connection/session.js';
import { EVERYTHING, sourceDefinition } from '../formats/refresh-keys.js';

const QUERY_TIMEOUT_MS = 4000;
const ROWS_A_TURN = 1000;

const LAPSE = `now() + interval '${TURN_LAPSE_MS} ms' + 2 * slowest`;

/** A node or a command can be added with no `install`, as long as the table's triggers already report that source. */
const REGISTER = `
  select mcd.add_refresh_target(id, source, node, "maxObjects")
  from jsonb_to_recordset($1) wanted (id text, source text, definition text, node text, "maxObjects" int)
  where exists (select from mcd.seals where definition = any (definitions))`;

const TAKE_TURNS = `
  update mcd.refresh_nodes set turn = $2, free_at = ${LAPSE} where node in (
    select node from mcd.refresh_nodes n where free_at <= now() and exists (
      select from mcd.refresh_targets t where t.node = n.node and id = any ($1)
        and (select min(due_at) from mcd.refreshes where target = t.id) <= now())
    for no key update skip locked)
  returning node`;

const READ = `
  select target, object, version, refusals from unnest($1::text[]) ours (id), lateral (
    select * from mcd.refreshes where target = id and due_at <= now()
    order by refused, due_at limit ${ROWS_A_TURN}) due
  order by refused, due_at`;

// A row that is locked is being changed again, and so stays in any case. Waiting for it could deadlock the invalidator.
// A refusal stays on show through a "try later", until the node obeys.
const RECORD = `
  with attempts as (
    select a.*, r.version = a.version as unchanged, a.reason is null as obeyed
    from unnest($1::text[], $2::bytea[], $3::int8[], $4::text[], $5::bool[], $6::int[], $7::int[])
      a (target, object, version, reason, refused, refusals, retry_ms)
    join mcd.refreshes r using (target, object) for update of r skip locked),
  finished as (
    delete from mcd.refreshes r using attempts a where (r.target, r.object) = (a.target, a.object) and obeyed and unchanged)
  update mcd.refreshes r set
    reason = case when r.refused and not a.refused and not obeyed then r.reason else a.reason end,
    refused = not obeyed and (r.refused or a.refused),
    refusals = case when unchanged then a.refusals else 0 end,
    queued_at = case when obeyed then now() else queued_at end,
    due_at = case when retry_ms is not null then now() + retry_ms * interval '1 ms'
                  when unchanged then 'infinity' else now() + interval '200 ms' end
  from attempts a where (r.target, r.object) = (a.target, a.object) and not (obeyed and unchanged)`;

/** A refresh of everything has made up for the refused objects that were queued before it. */
const DROP_COVERED = `
  delete from mcd.refreshes where (target, object) in (
    select target, object from mcd.refreshes where target = $1 and version < $2 and refused for update skip locked)`;

const RENEW = `update mcd.refresh_nodes set free_at = ${LAPSE} where (node, turn) = ($1, $2) returning true`;

/** One slow reload long ago counts for less with each turn. */
const END_TURN = `
  update mcd.refresh_nodes set turn = null, error = $5,
    free_at = coalesce(now() + $3::float8 * interval '1 ms', ${LAPSE}),
    slowest = greatest(slowest * 0.9, $4::float8 * interval '1 ms'),
    refreshed_at = case when $6 then now() else refreshed_at end
  where (node, turn) = ($1, $2)`;

export class PostgresRefreshQueue implements RefreshQueue, Queryable {
  #session: Promise<Session> | undefined;
  #registered = false;
  #closed = false;

  constructor(
    readonly url: string,
    readonly targets: Target[],
  ) {}

  async takeTurns(targets: Target[]): Promise<Turn[]> {
    if (!this.#registered) await registerTargets(this, this.targets);
    this.#registered = true;
    const id = randomUUID();
    const values = [targets.map((target) => target.id), id];
    const nodes = await this.query<{ node: string }>({ name: 'take turns', text: TAKE_TURNS, values });
    return nodes.map(({ node }) => turnOn(this, node, id, targets));
  }

  /** After any failure it connects anew, which also finds a new primary. */
  readonly query: Queryable['query'] = async (query, values) => {
    if (this.#closed) throw new Error('the daemon is stopping');
    this.#session ??= this.#connect();
    const session = this.#session;
    try {
      return await (await session).query(query, values);
    } catch (error) {
      if (session === this.#session) this.#disconnect();
      throw error;
    }
  };

  close(): void {
    this.#closed = true;
    this.#disconnect();
  }

  async #connect(): Promise<Session> {
    const session = await Session.open(this.url, 'refresh', QUERY_TIMEOUT_MS);
    try {
      // Behind a transaction pooler the settings would reach other clients.
      await requireOwnBackend(session, this.url);
      await session.query(queueSettings(QUERY_TIMEOUT_MS));
      return session;
    } catch (error) {
      session.close();
      throw error;
    }
  }

  #disconnect(): void {
    this.#session?.then((session) => session.close(), ignore);
    this.#session = undefined;
  }
}

async function registerTargets(db: Queryable, targets: Target[]): Promise<void> {
  const wanted = targets.map(({ id, source, node, maxObjects }) => ({
    id,
    source: source.id,
    definition: sourceDefinition(source.id),
    node: node.name,
    maxObjects,
  }));
  await db.query(REGISTER, [JSON.stringify(wanted)]);
}

function turnOn(db: Queryable, node: string, id: string, targets: Target[]): Turn {
  /** As they were read, since JSON has more than one way to write a text. */
  const objects = new Map<string, Buffer>();
  let refreshed = false;
  const turn: Turn = {
    node,
    async read() {
      const ours = targets.filter((target) => target.node.name === node).map((target) => target.id);
      const rows = await db.query<Omit<Waiting, 'texts'> & { object: Buffer }>(READ, [ours]);
      for (const { version, object } of rows) objects.set(version, object);
      return rows.map(({ object, ...row }) => ({ ...row, texts: JSON.parse(String(object)) }));
    },
    renew: async () => (await db.query(RENEW, [node, id])).length > 0,
    async record(attempts) {
      for (const { target, texts, version, reason } of attempts)
        if (texts.length === 0 && reason === undefined) await db.query(DROP_COVERED, [target, version]);
      await db.query(RECORD, [
        attempts.map(({ target }) => target),
        attempts.map(({ version }) => objects.get(version)),
        attempts.map(({ version }) => version),
        // The database's encoding may lack a character of the node's answer.
        attempts.map(({ reason }) => reason && ascii(reason)),
        attempts.map(({ refused = false }) => refused),
        attempts.map(({ refusals }) => refusals),
        attempts.map(({ retryMs }) => retryMs),
      ]);
      refreshed ||= attempts.some(({ reason }) => reason === undefined);
    },
    async widen(waiting) {
      await db.query(`select mcd.queue_refreshes(array[$1], array['${EVERYTHING}'::bytea])`, [
        waiting.target,
      ]);
      await turn.record([waiting]);
    },
    async end({ restMs, slowestMs, error }) {
      await db.query(END_TURN, [node, id, restMs, slowestMs, error && ascii(error), refreshed]);
    },
  };
  return turn;
}

const ascii = (text: string) => text.replace(/[^ -~]/g, '?');
