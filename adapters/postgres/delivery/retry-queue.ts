import { setTimeout as sleep } from 'node:timers/promises';
import { MemcachedError } from '../../../src/common/errors.js';
import { type DeliveryContext, deliver, sortByServer } from './deliver.js';
import type { Entry, Outbox } from './outbox.js';

const RETRY_MS = 100;

/** Works off the rows that are parked for one server. Until it closes, that server's new work joins them. */
export class RetryQueue {
  open = true;
  #announced = 0;
  #arrived = 0;

  constructor(readonly server: string) {}

  /** More rows are on their way, so the retry queue must not close. Call the result once they are committed. */
  announce(): () => void {
    this.#announced++;
    return () => this.#arrived++;
  }

  /** Resolves when the retry queue is empty and closed. Rejects if the database fails or `signal` aborts. */
  async run(
    outbox: Outbox,
    context: DeliveryContext,
    signal: AbortSignal,
    onDelivered: (entries: Entry[]) => void,
  ) {
    for (let afterId = 0; this.open; ) {
      const arrived = this.#arrived;
      const batch = await outbox.readParked(this.server, afterId);
      const last = batch.entries.at(-1);
      if (last) {
        while (!(await this.#tryDelivering(batch.entries, context)))
          await sleep(RETRY_MS, undefined, { signal });
        await outbox.acknowledgeParked(this.server, batch);
        onDelivered(batch.entries);
        afterId = last.id;
      } else if (arrived === this.#announced) {
        this.open = false;
        context.log.info({ server: this.server }, 'the invalidations that waited for a server are delivered');
      } else {
        await sleep(1, undefined, { signal });
      }
    }
  }

  async #tryDelivering(entries: Entry[], context: DeliveryContext): Promise<boolean> {
    const own = context.cluster.servers.find(({ name }) => name === this.server);
    if (own && !own.up) return false;
    try {
      for (const [server, jobs] of sortByServer(entries, context)) {
        // Another server comes up only when the list has changed. Its own queue may hold newer values for
        // these keys, so it gets deletes. A flush was meant for our server alone.
        const keyed = jobs.filter(({ key }) => key !== undefined);
        const deletes = keyed.map(({ key, entry }) => ({ key, entry: { ...entry, op: 'delete' as const } }));
        await deliver(server, server === own ? jobs : deletes, context);
      }
      return true;
    } catch (error) {
      if (!(error instanceof MemcachedError)) throw error;
      context.log.warn(
        { server: this.server, error: error.message },
        'invalidations are waiting for a server',
      );
      return false;
    }
  }
}
