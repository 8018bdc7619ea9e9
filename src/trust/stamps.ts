// Every second the active invalidator counts up a stamp for each server, first in the database and then on the server.
// A reader that finds another stamp is talking to another memcached than the one being cleared. And a server that is
// ahead of the database shows that the database has gone back in time.

import { randomUUID } from 'node:crypto';
import { add, swap } from '../client/commands/operations.js';
import type { Server } from '../client/connection/server.js';
import { md5 } from '../client/placement/hashes.js';
import { OWN_KEYS } from '../client/placement/keys.js';
import type { Item } from '../client/protocol/protocol.js';
import type { Router } from '../client/router.js';

const STAMP_SECONDS = 30 * 24 * 3600;
/** A reader leaves this on a server that gets no stamps, so that it is swept if it ever does. */
export const STRAY = 'stray:0';

/** A stamp is `<series>:<count>`. */
export function nextStamp(stamp: string): string {
  const [series, count] = stamp.split(':');
  return `${series}:${Number(count) + 1}`;
}

/**
 * Starts a series, for a server that has no stamp or a strange one. It starts at 2 if a sweep is due, since a
 * reader that has heard of no stamp yet accepts a count of 1, and has not heard of the sweep either.
 */
export function firstStamp(needsSweep: boolean): string {
  return `${randomUUID()}:${needsSweep ? 2 : 1}`;
}

/** How many counts `stamp` is ahead of `other`. NaN if they are of different series. */
export function lead(stamp: string, other: string): number {
  const [[series, count], [otherSeries, otherCount]] = [stamp.split(':'), other.split(':')];
  return series === otherSeries ? Number(count) - Number(otherCount) : Number.NaN;
}

/** Where one database keeps its stamps for one placement. */
export class Stamps {
  readonly #router: Router;
  readonly #key: string;

  /** `owner` names the two, and stays the same through a failover. */
  constructor(router: Router, owner: string) {
    this.#router = router;
    this.#key = `${OWN_KEYS}stamp:${md5(owner).toString('hex')}`;
  }

  async read(server: Server): Promise<Item | undefined> {
    const { key, connection } = this.#router.routeTo(server, this.#key);
    return connection.send({ verb: 'read', key, uncounted: true });
  }

  /** Only over what was read, so that a deposed invalidator cannot put an older stamp back. */
  async write(server: Server, stamp: string, over: Item | undefined): Promise<void> {
    const route = this.#router.routeTo(server, this.#key);
    const payload = { value: stamp, flags: 0, expiry: STAMP_SECONDS };
    if (!over) await add(route, payload);
    else if (over.cas === 0n)
      await route.connection.send({ verb: 'store', mode: 'set', key: route.key, ...payload });
    else await swap(route, over.cas, payload);
  }
}
