// Which slots the calls of a switch hold. It lives in memcached, so that any daemon can release them, also one
// that was not running when the call began. A note lies on the same server as its slot, so that no outage or change
// of servers can take the one and leave the other. A member is `<call id> <key>`, both percent-encoded.

import { createHash } from 'node:crypto';
import type { Client } from '../../src/client/client.js';
import type { Server } from '../../src/client/connection/server.js';
import { OWN_KEYS } from '../../src/client/placement/keys.js';
import { routerOf } from '../../src/client/router.js';
import { percentDecode, percentEncode } from '../../src/common/percent.js';
import { changeSet, expiryAfter } from '../../src/dialplan/expiring-set.js';
import { releaseSlot } from '../../src/dialplan/slots.js';

/** Keeps each item small with tens of thousands of calls. Part of the stored format. */
const SHARDS = 64;

/** Stands for the name of a switch that gave none. Part of the stored format. */
export const UNNAMED_SWITCH = '';

const encode = (text: string) => percentEncode(Buffer.from(text));

export class SlotRegistry {
  constructor(
    readonly client: Client,
    readonly switchName: string,
  ) {}

  async note(callId: string, key: Buffer, seconds: number): Promise<void> {
    const member = `${encode(callId)} ${percentEncode(key)}`;
    const server = routerOf(this.client).serverInUse(key);
    await changeSet(
      this.client,
      this.#shardOf(callId),
      (members) => members.set(member, expiryAfter(seconds)),
      server,
    );
  }

  /** A server that fails holds no other up. */
  async releaseAll(callId: string): Promise<void> {
    await Promise.all(routerOf(this.client).servers.map((server) => this.#releaseOn(server, callId)));
  }

  /** The calls that hold slots, less those noted on a memcached that is down. */
  async calls(): Promise<Set<string>> {
    const shards = await Promise.allSettled(
      routerOf(this.client).servers.flatMap((server) =>
        Array.from({ length: SHARDS }, (_, at) => this.#members(server, this.#shard(at))),
      ),
    );
    const members = shards.flatMap((shard) => (shard.status === 'fulfilled' ? shard.value : []));
    return new Set(members.map((member) => percentDecode(member.slice(0, member.indexOf(' '))).toString()));
  }

  /** The slot goes first, so that a failure in between leaves the note for the next catch-up. */
  async #releaseOn(server: Server, callId: string): Promise<void> {
    const shard = this.#shardOf(callId);
    const prefix = `${encode(callId)} `;
    for (const member of await this.#members(server, shard)) {
      if (!member.startsWith(prefix)) continue;
      await releaseSlot(this.client, percentDecode(member.slice(prefix.length)), callId);
      await changeSet(this.client, shard, (members) => members.delete(member), server);
    }
  }

  #members(server: Server, shard: string): Promise<string[]> {
    return changeSet(this.client, shard, (set) => [...set.members().keys()], server);
  }

  #shardOf(callId: string): string {
    return this.#shard(createHash('sha256').update(callId).digest().readUInt8() % SHARDS);
  }

  #shard(number: number): string {
    return `${OWN_KEYS}calls:${this.switchName}:${number}`;
  }
}
