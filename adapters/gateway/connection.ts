import type { Socket } from 'node:net';
import type { Bytes } from '../../src/common/bytes.js';
import { messageOf } from '../../src/common/errors.js';
import type { PeerHandler } from '../../src/common/listener.js';
import { WriteBuffer } from '../../src/common/write-buffer.js';
import { answer, answerPlainGet, errorReply, type GatewayOptions, takesSteps } from './replies.js';
import { type Request, RequestParser } from './requests.js';
import type { GatewayStats } from './stats.js';

const DEFAULT_MAX_VALUE_BYTES = 8 * 1024 * 1024;
/** In keys, since each may bring a megabyte. Beyond this we stop reading, and TCP holds the peer back. */
const MAX_PIPELINE = 64;
/** For a peer that stops in the middle of a request, or stops reading. An idle one may stay. */
const STALL_MS = 10_000;

interface Slot {
  /** Its share of MAX_PIPELINE. */
  weight: number;
  reply: Bytes[] | undefined;
}

/** One peer. Its requests run concurrently, and their replies leave in order. */
export class GatewayConnection implements PeerHandler {
  readonly #socket: Socket;
  readonly #options: GatewayOptions;
  readonly #stats: GatewayStats;
  readonly #parser: RequestParser;
  readonly #output = new WriteBuffer();
  readonly #pipeline: Slot[] = [];
  #weight = 0;
  /** No more requests will be started. */
  #closing = false;
  #watchingForStall = false;

  constructor(socket: Socket, options: GatewayOptions, stats: GatewayStats) {
    stats.countConnection(socket);
    this.#stats = stats;
    this.#socket = socket;
    this.#options = options;
    this.#parser = new RequestParser(options.maxValueBytes ?? DEFAULT_MAX_VALUE_BYTES);
    // A peer that has sent everything and shut its side is still owed its replies.
    socket.allowHalfOpen = true;
    socket.on('data', (chunk) => {
      if (!this.#closing) this.#parser.push(chunk);
      this.#advance();
    });
    socket.on('drain', () => this.#advance());
    socket.on('end', () => this.#advance());
    socket.on('timeout', () => socket.destroy());
  }

  finish(): void {
    this.#closing = true;
    this.#advance();
  }

  get #hasRoom(): boolean {
    return !this.#closing && this.#weight < MAX_PIPELINE && !this.#socket.writableNeedDrain;
  }

  #advance(): void {
    const socket = this.#socket;
    const pipeline = this.#pipeline;
    if (!socket.writable) return;
    for (let reply = pipeline[0]?.reply; reply; reply = pipeline[0]?.reply) {
      for (const piece of reply) this.#output.push(piece);
      this.#weight -= pipeline.shift()?.weight ?? 0;
    }
    this.#output.flushTo(socket);

    while (this.#hasRoom && this.#parser.hasInput) {
      const request = this.#parser.next();
      if (!request) break;
      this.#start(request);
    }
    const hasRoom = this.#hasRoom;
    if (!hasRoom) socket.pause();
    else if (socket.isPaused()) socket.resume();

    const idle = pipeline.length === 0;
    const done = idle && (this.#closing || (socket.readableEnded && hasRoom));
    this.#watchForStall(done || socket.writableNeedDrain || (idle && this.#parser.hasInput));
    if (done) socket.destroySoon();
  }

  #start(request: Request): void {
    const { log, onRequest, services } = this.#options;
    if (request.type === 'quit' || (request.type === 'malformed' && request.fatal)) this.#closing = true;
    const weight = takesSteps(request, services)
      ? MAX_PIPELINE
      : request.type === 'get'
        ? request.keys.length || 1
        : 1;
    const slot: Slot = { weight, reply: undefined };
    this.#weight += weight;
    this.#pipeline.push(slot);
    const settle = (reply: Bytes[], failed = false) => {
      slot.reply = request.noreply ? [] : reply;
      onRequest?.(request.type, failed);
      // The replies of a pipeline arrive together, and can leave together.
      if (this.#pipeline.length === 1) this.#advance();
      else if (slot === this.#pipeline[0]) process.nextTick(() => this.#advance());
    };
    // A failure can come at once, or from a connection that is being torn down. Neither is a time to start requests.
    const fail = (error: unknown) =>
      queueMicrotask(() => {
        log?.warn({ request: request.type, error: messageOf(error) }, 'a gateway request failed');
        settle([errorReply(error)], true);
      });
    if (!answerPlainGet(request, services, this.#stats, settle, fail))
      answer(request, this.#options, this.#stats).then(settle, fail);
  }

  #watchForStall(watching: boolean): void {
    if (watching !== this.#watchingForStall) this.#socket.setTimeout(watching ? STALL_MS : 0);
    this.#watchingForStall = watching;
  }
}
