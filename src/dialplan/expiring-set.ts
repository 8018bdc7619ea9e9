// A set whose members expire one by one. Its item has a line `@<Unix time of expiry> <member>` for each. Without the @,
// memcached would take the item for a counter, and an `incr` would overwrite it.
//
// A large set keeps most of its lines in a snapshot, which never changes, and which each process so reads only once.
// The item then has the member `=<snapshot's id>`, the members added since, and `!<member>` for those removed.
//
// Release 0b43e4d knows no snapshots, but drops a last line `#t<Unix time>` whenever it writes. That line so says since
// when only later releases have written, and until that has lasted, the item holds every member.
import { randomBytes } from 'node:crypto';
import type { Client } from '../client/client.js';
import { changeItem, expiryFor, type ItemFormat, type Saved } from '../client/commands/shared-item.js';
import type { Server } from '../client/connection/server.js';
import { type Key, OWN_KEYS } from '../client/placement/keys.js';
import type { Router } from '../client/router.js';
import { ignore } from '../common/errors.js';

const MAX_LINES = 100;
/** From this many members on, it matters who writes. */
const MARKED_FROM = 50;
const UPGRADE_SECONDS = 120;
const MAX_KEPT_SNAPSHOTS = 512;
/** About 20 MB. */
const MAX_KEPT_MEMBERS = 250_000;

/** The Unix time at which each member expires. */
type Lines = Map<string, number>;

interface Snapshot {
  id: string;
  members: Lines;
  /** Of its members' times. */
  earliest: number;
  latest: number;
}

/** By their ids, the oldest first. */
const snapshots = new Map<string, Snapshot>();

export function expiryAfter(seconds: number): number {
  return Math.ceil(Date.now() / 1000) + seconds;
}

/** Members are ASCII without line breaks, and start with neither `=` nor `!`. */
export class ExpiringSet {
  readonly #router: Router;
  readonly #server: Server;
  /** What has changed since the snapshot. */
  readonly #lines: Lines;
  readonly #snapshot: Snapshot | undefined;
  readonly #markedAt: number;
  #size: number;

  constructor(
    router: Router,
    server: Server,
    lines: Lines,
    snapshot: Snapshot | undefined,
    mark: number | undefined,
  ) {
    [this.#router, this.#server, this.#lines, this.#snapshot] = [router, server, lines, snapshot];
    this.#size = snapshot?.members.size ?? 0;
    for (const line of lines.keys()) {
      if (line[0] !== '!') this.#size += Number(!snapshot?.members.has(line));
      else if (!lines.has(line.slice(1)) && snapshot?.members.has(line.slice(1))) this.#size--;
    }
    this.#markedAt = mark ?? expiryAfter(0);
  }

  get size(): number {
    return this.#size;
  }

  has(member: string): boolean {
    return (
      this.#lines.has(member) ||
      (!this.#lines.has(`!${member}`) && Boolean(this.#snapshot?.members.has(member)))
    );
  }

  set(member: string, expiry: number): void {
    // Its line in the snapshot may last longer than the new one.
    this.delete(member);
    this.#lines.set(member, expiry);
    this.#size++;
  }

  delete(member: string): void {
    if (!this.has(member)) return;
    const expiry = this.#snapshot?.members.get(member);
    this.#lines.delete(member);
    if (expiry) this.#lines.set(`!${member}`, expiry);
    this.#size--;
  }

  members(): Lines {
    const all = new Map(this.#snapshot?.members);
    for (const line of this.#lines.keys()) if (line[0] === '!') all.delete(line.slice(1));
    for (const [line, expiry] of this.#lines) if (line[0] !== '!') all.set(line, expiry);
    return all;
  }

  async save(): Promise<Saved> {
    const old = this.#snapshot;
    const isLarge =
      this.#size > (old ? MARKED_FROM : MAX_LINES) && expiryAfter(-UPGRADE_SECONDS) > this.#markedAt;
    if (old && isLarge && this.#lines.size <= MAX_LINES) return this.#saved(this.#lines, old);
    const members = old ? this.members() : this.#lines;
    const snapshot = isLarge ? await this.#storeSnapshot(members) : undefined;
    const settle = (isStored: boolean) => this.#dropSnapshot(isStored ? old : snapshot).catch(ignore);
    return { ...this.#saved(snapshot ? new Map() : members, snapshot), settle };
  }

  #saved(lines: Lines, snapshot: Snapshot | undefined): Saved {
    const { text, until } = format(lines);
    const pointer = snapshot ? `@${snapshot.latest} =${snapshot.id}\n` : '';
    const mark = this.#size >= MARKED_FROM ? `#t${this.#markedAt}` : '';
    return { text: pointer + text + mark, until: Math.max(until, snapshot?.latest ?? 0) };
  }

  async #storeSnapshot(members: Lines): Promise<Snapshot> {
    const id = randomBytes(12).toString('base64url');
    const { text, until } = format(members);
    const { key, connection } = this.#router.routeTo(this.#server, snapshotName(id));
    await connection.send({
      verb: 'store',
      mode: 'set',
      key,
      value: text,
      flags: 0,
      expiry: expiryFor(until),
    });
    return keep(id, members);
  }

  async #dropSnapshot(snapshot: Snapshot | undefined): Promise<void> {
    if (!snapshot) return;
    snapshots.delete(snapshot.id);
    const { key, connection } = this.#router.routeTo(this.#server, snapshotName(snapshot.id));
    await connection.send({ verb: 'delete', key });
  }
}

const SET: ItemFormat<ExpiringSet> = {
  flags: 0x6d53_0000,
  holds: 'slots',
  async open(text, router, server) {
    const lines = parse(text);
    const [first] = lines.keys();
    const isPointer = first?.[0] === '=' && lines.delete(first);
    // If the snapshot has just been replaced, so has the item, and the swap that drops its pointer fails.
    const snapshot = isPointer ? await readSnapshot(router, server, first.slice(1)) : undefined;
    const last = text.slice(text.lastIndexOf('\n') + 1);
    return new ExpiringSet(router, server, lines, snapshot, last ? Number(last.slice(2)) : undefined);
  },
};

/** As `changeItem`. */
export function changeSet<T>(
  client: Client,
  key: Key,
  apply: (set: ExpiringSet) => T,
  server?: Server,
): Promise<T> {
  return changeItem(client, key, SET, apply, server);
}

const snapshotName = (id: string) => `${OWN_KEYS}members:${id}`;

async function readSnapshot(router: Router, server: Server, id: string): Promise<Snapshot | undefined> {
  const known = snapshots.get(id);
  const now = Date.now() / 1000;
  if (known)
    return known.earliest > now
      ? known
      : keep(id, new Map([...known.members].filter(([, expiry]) => expiry > now)));
  const { key, connection } = router.routeTo(server, snapshotName(id));
  const item = await connection.send({ verb: 'read', key, uncounted: true });
  return item && keep(id, parse(item.value.toString('latin1')));
}

function keep(id: string, members: Lines): Snapshot {
  const snapshot = { id, members, earliest: Number.POSITIVE_INFINITY, latest: 0 };
  for (const expiry of members.values()) {
    snapshot.earliest = Math.min(snapshot.earliest, expiry);
    snapshot.latest = Math.max(snapshot.latest, expiry);
  }
  snapshots.set(id, snapshot);
  let held = 0;
  for (const each of snapshots.values()) held += each.members.size;
  for (const oldest of snapshots.values()) {
    if (snapshots.size <= MAX_KEPT_SNAPSHOTS && held <= MAX_KEPT_MEMBERS) break;
    snapshots.delete(oldest.id);
    held -= oldest.members.size;
  }
  return snapshot;
}

function parse(text: string): Lines {
  const now = Date.now() / 1000;
  const lines: Lines = new Map();
  for (const line of text.split('\n')) {
    const space = line.indexOf(' ');
    const expiry = Number(line.slice(1, space));
    if (expiry > now) lines.set(line.slice(space + 1), expiry);
  }
  return lines;
}

function format(lines: Lines): Saved {
  let [text, until] = ['', 0];
  for (const [line, expiry] of lines) {
    text += `@${expiry} ${line}\n`;
    until = Math.max(until, expiry);
  }
  return { text, until };
}
