import type { Server } from '../../../src/client/connection/server.js';
import { type Courier, deliverPromptly, sortByServer } from './deliver.js';
import { Lane } from './lane.js';
import type { Job } from './net-effect.js';
import type { Batch, Entry, Outbox, Parking } from './outbox.js';
import type { Placements } from './placements.js';

/** Moves the outbox to memcached, a batch at a time, for as long as one session leads. */
export class Drain {
  readonly #lanes = new Map<string, Lane>();

  constructor(
    readonly outbox: Outbox,
    readonly placements: Placements,
    readonly courier: Courier,
    /** Aborted when the session ends. A lane that loses the database aborts it too. */
    readonly session: AbortController,
    readonly onDelivered: (entries: Entry[]) => void,
  ) {}

  /** Takes up what a predecessor has parked. */
  async resume(): Promise<void> {
    for (const server of await this.outbox.parkedServers()) {
      // They may have been parked under another placement, and a key that has moved will not be cleared there.
      await this.placements.distrustElsewhere(server);
      this.#start(new Lane(server));
    }
  }

  /** Reads one batch, delivers or parks every entry, and only then removes it. */
  async next(): Promise<Batch> {
    const batch = await this.outbox.read();
    if (batch.entries.length === 0) return batch;

    // First, in case another placement has one of our servers under another name.
    await this.placements.clearElsewhere(batch.entries, this.courier);
    const parking: Parking = [];
    const arrivals: (() => void)[] = [];
    const shares = [...sortByServer(batch.entries, this.courier)];
    await Promise.all(
      shares.map(async ([server, jobs]) => {
        const lane = this.#lanes.get(server.name);
        if (!lane?.open && (await this.#tryDelivering(server, jobs))) return;
        arrivals.push(lane?.open ? lane.announce() : () => this.#start(new Lane(server.name)));
        parking.push([server.name, jobs.map(({ entry }) => entry)]);
      }),
    );
    await this.outbox.acknowledge(batch, parking);
    for (const arrived of arrivals) arrived();

    const parked = new Set(parking.flatMap(([, entries]) => entries));
    this.onDelivered(batch.entries.filter((entry) => !parked.has(entry)));
    return batch;
  }

  async #tryDelivering(server: Server, jobs: Job[]): Promise<boolean> {
    let abandoned = false;
    const confirm = async () => {
      await this.courier.confirm();
      if (abandoned) throw new Error('this work has been parked');
    };
    // Whatever went wrong, the lane meets it again, and reports it.
    abandoned = !(await deliverPromptly(server, jobs, { ...this.courier, confirm }));
    return !abandoned;
  }

  #start(lane: Lane): void {
    this.#lanes.set(lane.server, lane);
    lane.run(this.outbox, this.courier, this.session.signal, this.onDelivered).catch((error) => {
      this.session.abort(error);
    });
  }
}
