import type { Socket } from 'node:net';
import { ignore, messageOf } from '../../src/common/errors.js';
import type { Hold } from '../../src/common/holdings.js';
import type { PeerHandler } from '../../src/common/listener.js';
import { ActionDeadline } from '../../src/dialplan/action-deadline.js';
import { countAction, DEFAULT_TIMEOUT_MS } from '../../src/dialplan/perform.js';
import { checkAccess, NO_SECRET, needsChallenge } from './access.js';
import { answerAction } from './action.js';
import { answerBatch } from './batch.js';
import type { Answer, HttpAgentOptions } from './endpoint.js';
import { HttpPeer } from './http-peer.js';
import { Refusal } from './refusal.js';
import { type HttpRequest, pathOf } from './request.js';
import { refusalResponse } from './response.js';
import { endpointFor } from './serve.js';

/** Longer than clients keep a connection (curl: 118 s), so that none sends on one that we are closing. */
const IDLE_MS = 130_000;

/** Serves a peer's requests, one at a time. */
export class HttpConnection implements PeerHandler {
  readonly closesWhenIdle = true;
  closing = false;
  readonly #socket: Socket;
  readonly #options: HttpAgentOptions;
  readonly #peer: HttpPeer;
  /** Whether it waits for a request that has not begun. */
  #isIdle = false;
  /** Set from when the peer is asked for the secret until its next request. */
  #challenged: { peer?: string } | undefined;
  /** Runs while the peer owes us the rest of a request, or its close. More bytes do not extend it. */
  #deadline: NodeJS.Timeout | undefined;
  #idle: NodeJS.Timeout | undefined;

  constructor(socket: Socket, hold: Hold, options: HttpAgentOptions) {
    this.#socket = socket;
    this.#options = options;
    this.#peer = new HttpPeer(socket, hold);
    this.#startDeadline();
    socket.on('close', () => {
      clearTimeout(this.#deadline);
      clearTimeout(this.#idle);
      this.#reportUnmetChallenge();
    });
    void this.#serve();
  }

  finish(): void {
    this.closing = true;
    if (this.#isIdle) this.destroy();
  }

  destroy(): void {
    this.#socket.destroy();
  }

  async #serve(): Promise<void> {
    for (let request = await this.#nextRequest(); request; request = await this.#nextRequest()) {
      clearTimeout(this.#deadline);
      this.#deadline = undefined;
      const isFirstTry = !this.#challenged;
      this.#challenged = undefined;
      if (isFirstTry && request.keepAlive && needsChallenge(request, this.#options)) await this.#challenge();
      else await this.#answer(request);
    }
    if (this.#socket.readableEnded && !this.#peer.writableEnded) this.destroy();
    else this.#startDeadline();
  }

  /** Never rejects. A peer that does not read gets no more answers, and is cut off at the deadline. */
  async #answer(request: HttpRequest): Promise<void> {
    const options = this.#options;
    const [path, startedAt] = [pathOf(request), performance.now()];
    const deadline = new ActionDeadline(options.timeoutMs ?? DEFAULT_TIMEOUT_MS, () => this.destroy());
    let answer: Answer | undefined;
    try {
      let keepAlive = request.keepAlive;
      try {
        checkAccess(request, options);
        const endpoint =
          path === '/batch' ? answerBatch : (endpointFor(request, options.serve) ?? answerAction);
        answer = await endpoint(request, deadline, options, () => this.#peer.isThere());
      } catch (error) {
        if (!(error instanceof Refusal)) throw error;
        const [action, { result }] = [path.slice(1, 41), error];
        options.log?.warn({ action, result, error: error.message }, 'an action failed');
        countAction(options, action, result, startedAt);
        [answer, keepAlive] = [{ response: refusalResponse(error) }, false];
      }
      // What was taken for a peer that has left must be given back.
      await this.#peer.respond(answer.response, keepAlive && !this.closing, answer.undo !== undefined);
    } catch (error) {
      options.log?.debug({ error: messageOf(error) }, 'a switch left before its action was done');
      answer?.undo?.().catch(ignore);
      this.destroy();
    } finally {
      deadline.clear();
    }
  }

  /** It is no failed action yet, since the peer may now repeat its request with the secret. */
  #challenge(): Promise<void> {
    this.#challenged = { peer: this.#socket.remoteAddress };
    this.#startDeadline();
    return this.#peer.respond(refusalResponse(NO_SECRET), true).catch(ignore);
  }

  #reportUnmetChallenge(): void {
    if (!this.#challenged) return;
    this.#options.log?.warn(this.#challenged, 'a peer did not send the secret');
    this.#options.onAction?.('unknown', NO_SECRET.result, 0);
  }

  async #nextRequest(): Promise<HttpRequest | undefined> {
    try {
      return await this.#peer.nextRequest(this.#onWait);
    } catch (error) {
      const refusal = error instanceof Refusal ? error : new Refusal(400, 'the request cannot be read');
      const fields = { peer: this.#socket.remoteAddress, error: refusal.message };
      this.#options.log?.warn(fields, 'refused a malformed HTTP request');
      this.#peer.refuse(refusalResponse(refusal));
      return undefined;
    } finally {
      this.#isIdle = false;
    }
  }

  readonly #onWait = (midRequest: boolean): void => {
    if (midRequest) this.#startDeadline();
    // A peer that has only just connected has a request on its way, and its deadline runs.
    this.#isIdle = !this.#deadline;
    if (!this.#isIdle) return;
    if (this.closing) this.destroy();
    else if (this.#idle) this.#idle.refresh();
    else this.#idle = setTimeout(() => this.finish(), IDLE_MS);
  };

  #startDeadline(): void {
    if (this.#socket.destroyed) return;
    this.#deadline ??= setTimeout(() => this.destroy(), this.#options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
  }
}
