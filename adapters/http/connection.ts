import type { Socket } from 'node:net';
import type { ByteString } from '../../src/common/bytes.js';
import type { PeerHandler } from '../../src/common/listener.js';
import { DEFAULT_TIMEOUT_MS, perform } from '../../src/dialplan/perform.js';
import { NO_SECRET, needsChallenge } from './access.js';
import { type HttpAgentOptions, HttpCall, type Responder } from './http-call.js';
import { Refusal } from './refusal.js';
import { type HttpRequest, MAX_PART_BYTES, RequestParser } from './request-parser.js';
import { CONTINUE, formatRefusal } from './response.js';

/** Longer than clients keep a connection (curl: 118 s), so that none sends on one that we are closing. */
const IDLE_MS = 130_000;

/** Serves a peer's requests, one at a time. */
export class HttpConnection implements PeerHandler, Responder {
  readonly closesWhenIdle = true;
  closing = false;
  readonly #socket: Socket;
  readonly #options: HttpAgentOptions;
  readonly #parser = new RequestParser(() => this.#socket.write(CONTINUE));
  #busy = false;
  /** Set from when the peer is asked for the secret until its next request. */
  #challenged: { peer?: string } | undefined;
  /** Runs while the peer owes us the rest of a request, or its close. More bytes do not extend it. */
  #deadline: NodeJS.Timeout | undefined;
  #idle: NodeJS.Timeout | undefined;

  constructor(socket: Socket, options: HttpAgentOptions) {
    this.#socket = socket;
    this.#options = options;
    this.#startDeadline();
    socket.on('data', (chunk) => this.#receive(chunk));
    // A peer that has closed reads no more, so an orderly shutdown would only cost time.
    socket.on('end', () => this.destroy());
    socket.on('close', () => {
      clearTimeout(this.#deadline);
      clearTimeout(this.#idle);
      this.#reportUnmetChallenge();
    });
  }

  finish(): void {
    this.closing = true;
    // A peer that has only just connected has a request on its way.
    if (!this.#busy && !this.#deadline) this.destroy();
  }

  async send(response: ByteString, keepAlive: boolean): Promise<void> {
    const socket = this.#socket;
    if (!socket.writable) throw new Error('the peer has left');
    if (!keepAlive) return this.#end(response);
    if (socket.write(response, 'latin1')) return;
    // A peer that does not read gets no more answers, and is cut off at the action's deadline.
    await new Promise<void>((resolve, reject) => {
      socket.write('', (error) => (error ? reject(error) : resolve()));
    });
  }

  destroy(): void {
    this.#socket.destroy();
  }

  #receive(chunk: Buffer): void {
    if (!this.#socket.writable) return;
    this.#parser.push(chunk);
    if (!this.#busy) void this.#serve();
    else if (this.#parser.buffered > MAX_PART_BYTES) this.#socket.pause();
  }

  async #serve(): Promise<void> {
    this.#busy = true;
    for (let request = this.#nextRequest(); request; request = this.#nextRequest()) {
      clearTimeout(this.#deadline);
      this.#deadline = undefined;
      const isFirstTry = !this.#challenged;
      this.#challenged = undefined;
      if (isFirstTry && request.keepAlive && needsChallenge(request, this.#options)) this.#challenge();
      else await perform(new HttpCall(request, this, this.#options), this.#options);
    }
    this.#busy = false;
    if (this.#socket.isPaused()) this.#socket.resume();
    if (!this.#socket.writable) return;
    if (this.#parser.isMidRequest) this.#startDeadline();
    else if (this.#idle) this.#idle.refresh();
    else this.#idle = setTimeout(() => this.finish(), IDLE_MS);
  }

  /** It is no failed action yet, since the peer may now repeat its request with the secret. */
  #challenge(): void {
    this.#challenged = { peer: this.#socket.remoteAddress };
    this.#socket.write(formatRefusal(NO_SECRET, true));
    this.#startDeadline();
  }

  #reportUnmetChallenge(): void {
    if (!this.#challenged) return;
    this.#options.log?.warn(this.#challenged, 'a peer did not send the secret');
    this.#options.onAction?.('unknown', NO_SECRET.result, 0);
  }

  #nextRequest(): HttpRequest | undefined {
    try {
      return this.#socket.writable ? this.#parser.next() : undefined;
    } catch (error) {
      const refusal = error instanceof Refusal ? error : new Refusal(400, 'the request cannot be read');
      const fields = { peer: this.#socket.remoteAddress, error: refusal.message };
      this.#options.log?.warn(fields, 'refused a malformed HTTP request');
      this.#end(formatRefusal(refusal));
      return undefined;
    }
  }

  /** The peer closes first. A close with input unread is a reset, which could cost it the response. */
  #end(response: ByteString): void {
    this.#socket.end(response, 'latin1');
    this.#startDeadline();
  }

  #startDeadline(): void {
    this.#deadline ??= setTimeout(() => this.destroy(), this.#options.timeoutMs ?? DEFAULT_TIMEOUT_MS);
  }
}
