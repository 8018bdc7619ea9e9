import type { Server } from '../../../src/client/connection/server.js';
import type { Placements } from '../trust/placements.js';
import { type DeliveryContext, deliverPromptly, sortByServer } from './deliver.js';
import type { Job } from './net-effect.js';
import { clearElsewhere } from './other-placements.js';
import type { Batch, Entry, Outbox, Parking } from './outbox.js';
import type { FanOut } from './refresh-fan-out.js';
import type { Resolver } from './resolver.js';
import { RetryQueue } from './retry-queue.js';

/** Moves the outbox to memcached, a batch at a time, for as long as one session leads. */
export class Drain {
  readonly #retryQueues = new Map<string, RetryQueue>();

  constructor(
    readonly outbox: Outbox,
    readonly resolver: Resolver,
    readonly fanOut: FanOut,
    readonly placements: Placements,
    readonly context: DeliveryContext,
    /** Aborted when the session ends. A retry queue that loses the database aborts it too. */
    readonly session: AbortController,
    readonly onDelivered: (entries: Entry[]) => void,
  ) {}

  /** Takes up what a predecessor has parked. */
  async resume(): Promise<void> {
    for (const server of await this.outbox.parkedServers()) {
      // They may have been parked under another placement, and a key that has moved will not be cleared there.
      await this.placements.distrustElsewhere(server);
      this.#start(new RetryQueue(server));
    }
  }

  /** Reads one batch, delivers or parks every entry, and only then removes it. */
  async next(): Promise<Batch> {
    const isParking = [...this.#retryQueues.values()].some(({ open }) => open);
    const { batch, entries: resolved } = await this.resolver.read(this.outbox, isParking);
    if (batch.entries.length === 0) return batch;
    const entries = this.fanOut.setAside(resolved);

    // First, in case another placement has one of our servers under another name.
    await clearElsewhere(this.placements, entries, this.context);
    const parking: Parking = [];
    const arrivals: (() => void)[] = [];
    const shares = [...sortByServer(entries, this.context)];
    await Promise.all(
      shares.map(async ([server, jobs]) => {
        const queue = this.#retryQueues.get(server.name);
        if (!queue?.open && (await this.#tryDelivering(server, jobs))) return;
        arrivals.push(queue?.open ? queue.announce() : () => this.#start(new RetryQueue(server.name)));
        parking.push([server.name, jobs.map(({ entry }) => entry)]);
      }),
    );
    await this.fanOut.queue();
    await this.outbox.acknowledge(batch, parking);
    for (const arrived of arrivals) arrived();

    const parked = new Set(parking.flatMap(([, waiting]) => waiting.map(({ id }) => id)));
    this.onDelivered(batch.entries.filter(({ id }) => !parked.has(id)));
    return batch;
  }

  async #tryDelivering(server: Server, jobs: Job[]): Promise<boolean> {
    let abandoned = false;
    const confirmLeader = async () => {
      await this.context.confirmLeader();
      if (abandoned) throw new Error('this work has been parked');
    };
    // Whatever went wrong, the retry queue meets it again, and reports it.
    abandoned = !(await deliverPromptly(server, jobs, { ...this.context, confirmLeader }));
    return !abandoned;
  }

  #start(queue: RetryQueue): void {
    this.#retryQueues.set(queue.server, queue);
    queue.run(this.outbox, this.context, this.session.signal, this.onDelivered).catch((error) => {
      this.session.abort(error);
    });
  }
}
