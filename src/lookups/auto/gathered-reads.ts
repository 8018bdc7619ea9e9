import type { Route } from '../../client/cluster.js';
import { getMany } from '../../client/commands/get-many.js';
import type { Connection } from '../../client/connection/connection.js';
import type { ByteString } from '../../common/bytes.js';
import { nextTick } from '../../common/timers.js';

export const FAILED = Symbol('failed');

/** With more reads than this, memcached can answer one command while we hand out the reply to another. */
const MAX_READS = 16;

export type Found = ByteString | undefined | typeof FAILED;

/** One `get` of many keys, which has not been sent yet. */
interface Batch {
  connection: Connection;
  places: Map<ByteString, number>;
  found: Found[];
  waiters: (() => void)[];
}

/**
 * Sends the reads of one tick together to each server, and each key once. A read joins only a command that is
 * yet to be sent, so it never gets an answer from before it began.
 */
export class GatheredReads {
  readonly #open = new Map<Connection, Batch>();

  /** `interpret` gets what was found, in the order of the routes. Where there is no route, it counts as failed. */
  read<T>(routes: (Route | undefined)[], interpret: (found: Found[]) => T | Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      const batches: (Batch | undefined)[] = [];
      const places = routes.map((route) => {
        const batch = route && (this.#open.get(route.connection) ?? this.#begin(route.connection));
        batches.push(batch);
        return route && batch ? this.#add(batch, route) : 0;
      });
      let left = 1;
      const arrived = () => {
        if (--left > 0) return;
        try {
          resolve(
            interpret(batches.map((batch, at) => (batch ? batch.found[places[at] as number] : FAILED))),
          );
        } catch (error) {
          reject(error);
        }
      };
      for (const batch of batches) {
        if (!batch || batch.waiters.at(-1) === arrived) continue;
        if (batch.waiters.push(arrived) >= MAX_READS) this.#send(batch);
        left++;
      }
      arrived();
    });
  }

  /** Returns the key's place in the batch. */
  #add(batch: Batch, { key }: Route): number {
    const known = batch.places.get(key);
    if (known !== undefined) return known;
    batch.places.set(key, batch.places.size);
    return batch.places.size - 1;
  }

  #begin(connection: Connection): Batch {
    const batch: Batch = { connection, places: new Map(), found: [], waiters: [] };
    this.#open.set(connection, batch);
    nextTick(() => this.#send(batch));
    return batch;
  }

  #send(batch: Batch): void {
    if (this.#open.get(batch.connection) !== batch) return;
    this.#open.delete(batch.connection);
    const keys = [...batch.places.keys()];
    const settle = (found: Found[]) => {
      batch.found = found;
      for (const waiter of batch.waiters) waiter();
    };
    getMany(batch.connection, keys, true).then(settle, () => settle(keys.map(() => FAILED)));
  }
}
