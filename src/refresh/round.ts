// One turn on one node: its due refreshes, one at a time.
import { answerWithin } from '../common/deadline.js';
import { ignore, messageOf } from '../common/errors.js';
import type { Logger } from '../common/log.js';
import { clearInterval, performance, setInterval } from '../common/timers.js';
import type { Command } from '../config/refresh.js';
import {
  type Answer,
  LOGIN_TIMEOUT_MS,
  type Manager,
  type ManagerSession,
  NotSent,
  printable,
} from './manager.js';
import { type Attempt, TURN_LAPSE_MS, type Turn, type TurnResult, type Waiting } from './queue.js';
import { commandFor, type Target } from './targets.js';

const RENEW_MS = 1000;
/** No command starts later than this, so that progress is recorded often. */
const ROUND_MS = 2000;
const RETRY_MS = 1000;
/**
 * The waits between the tries of a refused command, after which it is held. A refused reload is not harmless:
 * Kamailio's dispatcher loads the rows that it can, and forgets which gateways were down.
 */
const REFUSED_RETRY_MS = [1000, 4000];
/** How often to look whether the config has gained an `all`. Nothing is sent until it has. */
const NEEDS_ALL_RETRY_MS = 5000;
/** Once a node has declined this many objects of one command, the others wait for the next turn. */
const MAX_DECLINED = 10;
/** After a reload of everything. A slow one earns a rest as long as itself, within this range. */
const REST_MS = [500, 5000] as const;

const NEEDS_ALL =
  'too many objects have changed, or some could not be named; give this refresh an "all" command, and reload';

export interface RoundOptions {
  manager: Manager;
  /** Those of this node. */
  targets: Target[];
  log: Logger;
  /** The nodes of which the log has last said that they fail. It outlasts the round. */
  failingNodes: Set<string>;
  onCommand?(node: string, outcome: Answer['outcome'] | 'failed'): void;
}

export class Round {
  readonly #connection = new AbortController();
  readonly #attempts: Attempt[] = [];
  readonly #result: TurnResult = { restMs: 0, slowestMs: 0 };
  readonly #declined = new Map<Target, number>();
  /** Entries for one node may differ in their logins. */
  readonly #sessions = new Map<string, ManagerSession>();
  #lastStartAt = performance.now() + ROUND_MS;
  /** Up to when the turn is surely ours. A process that was frozen finds this passed. */
  #oursUntil: number;

  constructor(
    readonly turn: Turn,
    askedAt: number,
    readonly options: RoundOptions,
  ) {
    this.#oursUntil = askedAt + TURN_LAPSE_MS / 2;
  }

  /** Rejects only if the queue fails, which leaves the work waiting. */
  async run(): Promise<void> {
    const renewing = setInterval(() => void this.#renew().catch(ignore), RENEW_MS);
    try {
      for (const waiting of await this.turn.read()) {
        if (this.#result.error || performance.now() > this.#lastStartAt) break;
        const target = this.options.targets.find(({ id }) => id === waiting.target);
        if (!target) continue;
        if (this.#declined.get(target) === MAX_DECLINED) this.#result.restMs ||= RETRY_MS;
        else await this.#refresh(target, waiting);
      }
    } finally {
      clearInterval(renewing);
      this.#connection.abort();
    }
    this.#logRecovery();
    await this.turn.record(this.#attempts);
    await this.turn.end(this.#result);
  }

  /** Starts no further command. */
  finish(): void {
    this.#lastStartAt = 0;
  }

  /** Stops waiting for the one under way. */
  abandon(): void {
    this.#connection.abort();
  }

  #logRecovery(): void {
    const { failingNodes, log } = this.options;
    const { node } = this.turn;
    if (this.#result.error || this.#attempts.some(({ refused }) => refused)) failingNodes.add(node);
    else if (this.#attempts.some(({ reason }) => reason === undefined) && failingNodes.delete(node))
      log.info({ node }, 'a switch is refreshed again');
  }

  async #renew(): Promise<void> {
    const askedAt = performance.now();
    this.#oursUntil = (await this.turn.renew()) ? askedAt + TURN_LAPSE_MS / 2 : 0;
  }

  async #refresh(target: Target, waiting: Waiting): Promise<void> {
    const { texts } = waiting;
    if (!texts.every((text) => this.options.manager.canCarry(text, target.command)))
      return this.turn.widen(waiting);
    const command = commandFor(target, texts);
    if (!command)
      return this.#refused(target, { ...waiting, reason: NEEDS_ALL, retryMs: NEEDS_ALL_RETRY_MS });
    const answer = await this.#send(target, command, texts.length === 0);
    if (!answer) return;
    if (answer.outcome === 'done') return void this.#attempts.push(waiting);
    const reason = printable(answer.reason, target.node) || 'an error';
    this.#declined.set(target, (this.#declined.get(target) ?? 0) + 1);
    if (answer.outcome === 'later')
      return void this.#attempts.push({ ...waiting, reason, retryMs: RETRY_MS });
    const { refusals } = waiting;
    this.#refused(target, {
      ...waiting,
      reason,
      refusals: refusals + 1,
      retryMs: REFUSED_RETRY_MS[refusals],
    });
  }

  #refused({ command }: Target, attempt: Attempt): void {
    this.#attempts.push({ ...attempt, refused: true });
    const next = attempt.retryMs ? 'retrying' : 'held until the next commit, or "mcdbridge refresh retry"';
    this.options.log.warn(
      { node: this.turn.node, command: command[0], reason: attempt.reason },
      `a refresh is refused; ${next}`,
    );
  }

  async #sessionFor(node: Target['node']): Promise<ManagerSession> {
    const login = JSON.stringify(node);
    const session =
      this.#sessions.get(login) ??
      (await answerWithin(LOGIN_TIMEOUT_MS, this.options.manager.open(node, this.#connection.signal)));
    this.#sessions.set(login, session);
    return session;
  }

  /** Undefined if the turn may no longer be ours. */
  async #send({ node, timeoutMs }: Target, command: Command, isWhole: boolean): Promise<Answer | undefined> {
    const { log, onCommand } = this.options;
    const result = this.#result;
    let startedAt: number | undefined;
    try {
      const session = await this.#sessionFor(node);
      if (performance.now() > this.#oursUntil) return undefined;
      startedAt = performance.now();
      const answer = await answerWithin(timeoutMs, session.run(command));
      const tookMs = performance.now() - startedAt;
      result.slowestMs = Math.max(result.slowestMs, tookMs);
      if (isWhole) result.restMs = Math.min(Math.max(result.slowestMs, REST_MS[0]), REST_MS[1]);
      onCommand?.(node.name, answer.outcome);
      return answer;
    } catch (error) {
      const mayBeRunning = startedAt !== undefined && !(error instanceof NotSent);
      result.restMs = mayBeRunning ? undefined : RETRY_MS;
      result.error = this.#connection.signal.aborted
        ? 'a daemon stopped before the answer'
        : printable(messageOf(error), node);
      onCommand?.(node.name, 'failed');
      log.warn({ node: node.name, error: result.error }, 'cannot refresh a switch; retrying');
      // It goes to the back of the line, in case the fault lies with this one command.
      return { outcome: 'later', reason: result.error };
    }
  }
}
