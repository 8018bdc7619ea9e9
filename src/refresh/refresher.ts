import { within } from '../common/deadline.js';
import { ignore, messageOf } from '../common/errors.js';
import { performance, sleep } from '../common/timers.js';
import type { Managers } from './manager.js';
import type { RefreshQueue } from './queue.js';
import { Round, type RoundOptions } from './round.js';
import type { Target } from './targets.js';

const POLL_MS = 50;
const RECONNECT_MS = 500;
/** How long a daemon that is stopping waits for a switch's answer. */
const STOP_WAIT_MS = 3000;

export interface RefresherOptions extends Pick<RoundOptions, 'log' | 'onCommand'> {
  managers: Managers;
  queue: RefreshQueue;
  targets: Target[];
}

/** Sends waiting refreshes to the switches. Any number may run, since they take turns on each node. */
export class Refresher {
  readonly #options: RefresherOptions;
  readonly #rounds = new Map<string, { round: Round; ended: Promise<void> }>();
  readonly #polling: Promise<void>;
  readonly #failingNodes = new Set<string>();
  #queueIsFailing = false;
  #stopping = false;

  constructor(options: RefresherOptions) {
    this.#options = options;
    this.#polling = this.#keepPolling();
  }

  /** Takes no more turns, and resolves once the commands under way have been answered or have timed out. */
  async finish(): Promise<void> {
    this.#stopping = true;
    await this.#polling;
    const rounds = [...this.#rounds.values()];
    for (const { round } of rounds) round.finish();
    await Promise.all(rounds.map(({ ended }) => ended));
    this.#options.queue.close();
  }

  /** What is not answered soon stays in the queue, and its node is left alone until the turn has lapsed. */
  async stop(): Promise<void> {
    await within(STOP_WAIT_MS, this.finish(), ignore);
    for (const { round } of this.#rounds.values()) round.abandon();
    this.#options.queue.close();
  }

  async #keepPolling(): Promise<void> {
    while (!this.#stopping) {
      const pauseMs = await this.#startRounds().then(
        () => POLL_MS,
        (error) => this.#queueFailed(error) ?? RECONNECT_MS,
      );
      await sleep(pauseMs);
    }
  }

  async #startRounds(): Promise<void> {
    const { queue, managers, log } = this.#options;
    const idle = this.#options.targets.filter(({ node }) => !this.#rounds.has(node.name));
    const askedAt = performance.now();
    const turns = await queue.takeTurns(idle);
    if (this.#queueIsFailing && idle.length > 0) {
      this.#queueIsFailing = false;
      log.info({}, 'refreshes reach PostgreSQL again');
    }
    for (const turn of turns) {
      const targets = idle.filter(({ node }) => node.name === turn.node);
      const manager = managers[(targets[0] as Target).node.kind];
      const round = new Round(turn, askedAt, {
        ...this.#options,
        manager,
        targets,
        failingNodes: this.#failingNodes,
      });
      const ended = round
        .run()
        .catch((error) => this.#queueFailed(error))
        .finally(() => this.#rounds.delete(turn.node));
      this.#rounds.set(turn.node, { round, ended });
    }
  }

  #queueFailed(error: unknown): undefined {
    this.#queueIsFailing = true;
    if (!this.#stopping)
      this.#options.log.warn({ error: messageOf(error) }, 'refreshes are waiting for PostgreSQL');
  }
}
