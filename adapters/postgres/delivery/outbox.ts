// Every statement that the invalidator runs on the outbox and the parked rows.
import { queryRow, type Session } from '../connection/session.js';
import { ReadBudget } from './read-budget.js';
import { UnseenIds } from './unseen-ids.js';

const BATCH_ROWS = 5000;

export interface Entry {
  id: number;
  /** A `change` is a row of mcd.changes, with its table as the key and its record as the value. */
  op: 'delete' | 'set' | 'add' | 'replace' | 'flush' | 'change';
  key: Buffer | null;
  value: Buffer | null;
  /** Seconds until it expires, by the database's clock. Null takes the default, and Infinity never expires. */
  ttl: number | null;
  /** Seconds since it was queued. */
  age: number;
  /** In place of `key`, for a delete that the row `id` has led to. They are many, and a Buffer for each would be slow. */
  derivedKey?: string;
}

interface Row extends Entry {
  /** Of the whole value, of which `value` may be only the start. */
  size: number | null;
  /** What the batch has used of its budget, up to and with this row. */
  spent: number;
  catalogue: string | null;
}

export interface Batch {
  entries: Entry[];
  /** False if a limit may have cut it short. */
  complete: boolean;
  /** The highest serials in mcd.catalogue and mcd.learnt, as of the read. */
  catalogue: string | null;
}

/** Which entries wait for which server. */
export type Parking = [server: string, entries: Entry[]][];

// A key of megabytes would be sent as its MD5 in any case, so it is hashed before it travels.
// The running sum stops a batch after the row that fills it.
const selectBatch = (rows: string) => `
  select id::float8, op, substr(value, 1, $2) as value, length(value) as size, spent::float8,
         case when length(key) > 1000 and $1 then convert_to(md5(key), 'UTF8') else substr(key, 1, 1000) end as key,
         date_part('epoch', expires_at) - date_part('epoch', now()) as ttl,
         date_part('epoch', now() - queued_at) as age, concat((select max(serial) from mcd.catalogue), ' ', (select max(serial) from mcd.learnt)) as catalogue
  from (
    select *, sum(bytes) over (order by id rows unbounded preceding) as spent
    from (${rows} order by id limit ${BATCH_ROWS}) limited,
      lateral (select least(length(key), 1000) + coalesce(length(value), 0) as bytes) cost
  ) batch
  where spent - bytes < $2 order by batch.id`;

const READ = selectBatch(`
  select o.* from unnest($3::int8[], $4::int8[]) unseen (first, last), lateral (
    (select id, op::text, key, value, expires_at, queued_at from mcd.outbox
     where id between first and last order by id limit ${BATCH_ROWS})
    union all
    (select id, 'change', convert_to(relation, 'UTF8'), record, null, queued_at from mcd.changes
     where id between first and last order by id limit ${BATCH_ROWS})) o`);

const READ_PARKED = selectBatch('select * from mcd.parked where server = $3 and id > $4');

const READ_PIECE = `
  select substr(value, $3, $4) as piece from mcd.outbox where id = $1 and $2::text is null
  union all
  select substr(record, $3, $4) from mcd.changes where id = $1 and $2::text is null
  union all
  select substr(value, $3, $4) from mcd.parked where id = $1 and server = $2`;

const XID_HORIZON =
  'select pg_current_xact_id()::text as xid, pg_snapshot_xmin(pg_current_snapshot())::text as oldest';

const REMOVE = `
  done as (delete from mcd.outbox where id = any ($1::int8[])), followed as (delete from mcd.changes where id = any ($2::int8[]))`;

const ACKNOWLEDGE = `with ${REMOVE} ${XID_HORIZON}`;

const ACKNOWLEDGE_AND_PARK = `
  with ${REMOVE},
  parked as (
    insert into mcd.parked (server, op, key, value, expires_at, queued_at)
    select server, coalesce(op, 'delete'), coalesce(derived_key, key), value, expires_at, coalesce(o.queued_at, c.queued_at)
    from unnest($3::text[], $4::int8[], $5::bytea[]) waiting (server, id, derived_key)
    left join mcd.outbox o using (id) left join mcd.changes c using (id)
    where coalesce(o.queued_at, c.queued_at) is not null order by id
  ) ${XID_HORIZON}`;

/** Walks the index from server to server, since DISTINCT would read every parked row. */
const PARKED_SERVERS = `
  with recursive servers (name) as (
    select min(server) from mcd.parked
    union all
    select (select min(server) from mcd.parked where server > name) from servers where name is not null
  )
  select name from servers where name is not null`;

export class Outbox {
  readonly #db: Session;
  readonly #hashLongKeys: boolean;
  readonly #budget = new ReadBudget();
  #unseen = new UnseenIds();
  #published: number | undefined;

  constructor(db: Session, longKeys: 'md5' | 'reject') {
    this.#db = db;
    this.#hashLongKeys = longKeys === 'md5';
  }

  /** The oldest committed entries, in the order in which they were queued. */
  read(db = this.#db): Promise<Batch> {
    return this.#readBatch(db, 'read', READ, this.#unseen.ranges());
  }

  /** Removes a batch and, in the same transaction, parks the entries that were not delivered. */
  async acknowledge({ entries, complete }: Batch, parking: Parking): Promise<void> {
    const ids = entries.map(({ id }) => id);
    const removed = [false, true].map((isChange) =>
      idArray(entries.filter(({ op }) => (op === 'change') === isChange).map(({ id }) => id)),
    );
    const servers = parking.flatMap(([server, waiting]) => waiting.map(() => server));
    const parkedIds = parking.flatMap(([, waiting]) => waiting.map(({ id }) => id));
    const derivedKeys = parking.flatMap(([, waiting]) =>
      waiting.map(({ derivedKey }) => (derivedKey === undefined ? null : Buffer.from(derivedKey))),
    );
    const { xid, oldest } = await queryRow<{ xid: string; oldest: string }>(
      this.#db,
      parking.length === 0
        ? { name: 'acknowledge', text: ACKNOWLEDGE, values: removed }
        : {
            name: 'park',
            text: ACKNOWLEDGE_AND_PARK,
            values: [...removed, servers, idArray(parkedIds), derivedKeys],
          },
    );
    this.#unseen.remove(ids, complete, { xid: BigInt(xid), oldestRunning: BigInt(oldest) });
  }

  /** Tells strict reads where to start looking. */
  async publishProgress(): Promise<void> {
    const { lowest } = this.#unseen;
    if (lowest === this.#published) return;
    this.#published = lowest;
    await this.#db.query({
      name: 'progress',
      text: `select setval('mcd.delivered_below', $1)`,
      values: [lowest],
    });
  }

  /** Starts over if a row lies where no read would look, as after someone has reset the sequence. */
  async recoverStrays(): Promise<void> {
    const { id } = await queryRow<{ id: number | null }>(
      this.#db,
      'select least((select min(id) from mcd.outbox), (select min(id) from mcd.changes))::float8 as id',
    );
    if (id !== null && !this.#unseen.includes(id)) this.#unseen = new UnseenIds();
  }

  async parkedServers(): Promise<string[]> {
    return (await this.#db.query<{ name: string }>(PARKED_SERVERS)).map(({ name }) => name);
  }

  /** Only the active invalidator parks, so here ids do come in commit order. */
  readParked(server: string, afterId: number): Promise<Batch> {
    return this.#readBatch(this.#db, 'read parked', READ_PARKED, [server, afterId], server);
  }

  async acknowledgeParked(server: string, { entries }: Batch): Promise<void> {
    await this.#db.query({
      name: 'acknowledge parked',
      text: 'delete from mcd.parked where server = $1 and id between $2 and $3',
      values: [server, entries[0]?.id, entries.at(-1)?.id],
    });
  }

  async #readBatch(
    db: Session,
    name: string,
    text: string,
    values: unknown[],
    server?: string,
  ): Promise<Batch> {
    const budget = this.#budget.bytes;
    const started = performance.now();
    const entries = await db.query<Row>({
      name,
      text,
      values: [this.#hashLongKeys, budget, ...values],
    });
    const last = entries.at(-1);
    const spent = last?.spent ?? 0;
    this.#budget.note(spent, performance.now() - started);
    if (last?.value) await this.#readRestOfValue(last, last.value, server);
    return {
      entries,
      complete: entries.length < BATCH_ROWS && spent < budget,
      catalogue: last?.catalogue ?? null,
    };
  }

  /** A value larger than the budget ends its batch, and comes in pieces. */
  async #readRestOfValue(row: Row, start: Buffer, server?: string): Promise<void> {
    const pieces = [start];
    for (let length = start.length; length < (row.size ?? 0); ) {
      const started = performance.now();
      const [found] = await this.#db.query<{ piece: Buffer }>(READ_PIECE, [
        row.id,
        server,
        length + 1,
        this.#budget.bytes,
      ]);
      if (!found?.piece?.length) throw new Error('a queued row was changed while it was being read');
      this.#budget.note(found.piece.length, performance.now() - started);
      pieces.push(found.piece);
      length += found.piece.length;
    }
    row.value = Buffer.concat(pieces);
  }
}

/** Quicker than pg's own array encoding, which quotes each element. */
function idArray(ids: number[]): string {
  return `{${ids.join(',')}}`;
}
