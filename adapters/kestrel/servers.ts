import type { Connection } from '../../src/client/connection/connection.js';
import type { StoreCommand } from '../../src/client/protocol/protocol.js';
import { isServerFault, MemcachedError } from '../../src/common/errors.js';
import { performance, sleep } from '../../src/common/timers.js';
import { type KestrelConfig, parseAddress } from './options.js';
import { isUnavailable } from './protocol.js';
import { QueueServer } from './server.js';

/** A long wait is a series of short ones, so that a server which has gone silent is noticed. */
const ROUND_MS = 1000;
/** With several servers, this is also how long an item can lie unseen on another. */
const SHARED_ROUND_MS = 100;
/** Keeps a server that does not wait from being asked in a tight loop. */
const SHORTEST_ROUND_MS = 10;

/** An item, with the connection that read it. The receiver gives that back to the server. */
export interface Found {
  value: Buffer;
  server: QueueServer;
  connection: Connection;
}

/** Kestrel's servers know nothing of each other. Each has its share of every queue, so all of them take turns. */
export class QueueServers {
  readonly #all: QueueServer[];
  readonly #roundMs: number;
  /** By queue, or calls that alternate between two queues would each keep to one of two servers. */
  readonly #turns = { put: new Turns(), read: new Turns() };

  constructor(config: KestrelConfig) {
    this.#roundMs = config.servers.length > 1 ? SHARED_ROUND_MS : ROUND_MS;
    this.#all = config.servers.map((text) => new QueueServer(parseAddress(text), config, this.#roundMs));
  }

  /** Goes on to another server only when this one surely does not have the item. */
  async put(command: StoreCommand, closed: AbortSignal): Promise<void> {
    let failure: unknown;
    for (const server of this.#inTurn(this.#turns.put.next(command.key), 'takesPuts')) {
      closed.throwIfAborted();
      try {
        if ((await server.writer().send(command)) === 'stored') return;
        const reason = `the item was not stored; ${command.key} may be full`;
        failure = new MemcachedError('NOTSTORED', reason, { server: server.address.name });
      } catch (error) {
        if (!neverConnected(error) && !isUnavailable(error)) throw error;
        failure = error;
      }
    }
    throw failure;
  }

  async read(
    queue: string,
    option: 'open' | 'peek',
    waitMs: number,
    signal: AbortSignal,
  ): Promise<Found | undefined> {
    const deadline = performance.now() + waitMs;
    for (let leftMs = waitMs; ; ) {
      const started = performance.now();
      const roundMs = Math.min(Math.ceil(leftMs), this.#roundMs);
      const servers = this.#inTurn(this.#turns.read.next(queue), 'up');
      const found = await askEach(servers, `${queue}/${option}`, roundMs, signal);
      if (found) return found;
      const now = performance.now();
      if (now >= deadline) return undefined;
      if (now - started < SHORTEST_ROUND_MS) await sleep(SHORTEST_ROUND_MS);
      leftMs = deadline - now;
    }
  }

  async close(): Promise<void> {
    await Promise.all(this.#all.map((server) => server.close()));
  }

  /** Those that are not fit come last. */
  #inTurn(turn: number, fit: 'up' | 'takesPuts'): QueueServer[] {
    const up = this.#all.filter((server) => server[fit]);
    const first = turn % (up.length || 1);
    return [...up.slice(first), ...up.slice(0, first), ...this.#all.filter((server) => !up.includes(server))];
  }
}

const MAX_COUNTED_QUEUES = 1024;

/** Counts calls for each queue, from a random start so that short-lived programs spread out too. */
class Turns {
  readonly #counts = new Map<string, number>();

  next(queue: string): number {
    const turn = this.#counts.get(queue) ?? Math.floor(Math.random() * 2 ** 30);
    if (this.#counts.size > MAX_COUNTED_QUEUES) this.#counts.clear();
    this.#counts.set(queue, turn + 1);
    return turn;
  }
}

/** Waits only on the last server that is up, once the others were found empty. Throws if none answers. */
async function askEach(
  servers: QueueServer[],
  key: string,
  waitMs: number,
  signal: AbortSignal,
): Promise<Found | undefined> {
  let answered = false;
  let failure: unknown;
  for (const [at, server] of servers.entries()) {
    if (answered && !server.up) continue;
    const waits = waitMs > 0 && !servers[at + 1]?.up;
    try {
      const found = await ask(server, waits ? `${key}/t=${waitMs}` : key, signal);
      if (found) return found;
      answered = true;
    } catch (error) {
      signal.throwIfAborted();
      if (!isServerFault(error)) throw error;
      server.markDown();
      failure = error;
    }
  }
  if (!answered) throw failure;
  return undefined;
}

async function ask(server: QueueServer, key: string, signal: AbortSignal): Promise<Found | undefined> {
  signal.throwIfAborted();
  const connection = server.borrow();
  // The only way to end a wait. An item that is on its way here returns to its queue.
  const hangUp = () => connection.destroy();
  signal.addEventListener('abort', hangUp);
  try {
    const item = await connection.send({ verb: 'read', key });
    signal.throwIfAborted();
    if (item) return { value: item.value, server, connection };
  } catch (error) {
    hangUp();
    server.giveBack(connection);
    throw error;
  } finally {
    signal.removeEventListener('abort', hangUp);
  }
  server.giveBack(connection);
  return undefined;
}

function neverConnected(error: unknown): boolean {
  if (!isServerFault(error)) return false;
  if (error.codeName === 'HOST_LOOKUP_FAILURE' || error.reason.startsWith('not connected')) return true;
  // A host with several addresses fails with one error for each.
  const cause = error.cause as { syscall?: string; errors?: unknown[] } | undefined;
  return cause?.syscall === 'connect' || Array.isArray(cause?.errors);
}
