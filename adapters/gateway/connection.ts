import type { Socket } from 'node:net';
import type { Bytes } from '../../src/common/bytes.js';
import { messageOf } from '../../src/common/errors.js';
import type { Hold } from '../../src/common/holdings.js';
import type { PeerHandler } from '../../src/common/listener.js';
import { FULL_READ_BYTES, nextTurn } from '../../src/common/turns.js';
import { WriteBuffer } from '../../src/common/write-buffer.js';
import { answer, answerPlainGet, errorReply, type GatewayOptions, takesSteps } from './replies.js';
import { type Request, RequestParser } from './requests.js';
import type { GatewayStats } from './stats.js';
import { MAX_BYTES, MAX_KEYS, type Window } from './window.js';

const DEFAULT_MAX_VALUE_BYTES = 8 * 1024 * 1024;
const REQUESTS_IN_A_TURN = 64;
/** About what a parsed key takes. */
const KEY_BYTES = 64;
/** For a peer that stops in the middle of a request, or stops reading. An idle one may stay. */
const STALL_MS = 10_000;

interface Slot {
  /** Its share of the window. */
  weight: number;
  /** Of the request, and later of the reply. */
  bytes: number;
  reply: Bytes[] | undefined;
}

/** One peer. Its requests run concurrently, and their replies leave in order. */
export class GatewayConnection implements PeerHandler {
  readonly #socket: Socket;
  readonly #hold: Hold;
  readonly #window: Window;
  readonly #options: GatewayOptions;
  readonly #stats: GatewayStats;
  readonly #parser: RequestParser;
  readonly #output = new WriteBuffer();
  readonly #pipeline: Slot[] = [];
  #weight = 0;
  #bytes = 0;
  #leftInTurn = REQUESTS_IN_A_TURN;
  #waitingForTurn = false;
  /** No more requests will be started. */
  #closing = false;
  #watchingForStall = false;

  constructor(socket: Socket, hold: Hold, window: Window, options: GatewayOptions, stats: GatewayStats) {
    stats.countConnection(socket);
    this.#stats = stats;
    this.#socket = socket;
    this.#hold = hold;
    this.#window = window;
    this.#options = options;
    this.#parser = new RequestParser(options.maxValueBytes ?? DEFAULT_MAX_VALUE_BYTES);
    // A peer that has sent everything and shut its side is still owed its replies.
    socket.allowHalfOpen = true;
    socket.on('data', (chunk) => {
      if (!this.#closing) this.#parser.push(chunk);
      this.#leftInTurn = chunk.length < FULL_READ_BYTES ? REQUESTS_IN_A_TURN : 0;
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
    return (
      !this.#closing &&
      this.#leftInTurn > 0 &&
      this.#weight < this.#window.size &&
      this.#bytes < MAX_BYTES &&
      !this.#socket.writableNeedDrain
    );
  }

  #advance(): void {
    const socket = this.#socket;
    const pipeline = this.#pipeline;
    if (!socket.writable) return;
    for (let slot = pipeline[0]; slot?.reply; slot = pipeline[0]) {
      for (const piece of slot.reply) this.#output.push(piece);
      this.#weight -= slot.weight;
      this.#bytes -= slot.bytes;
      pipeline.shift();
    }
    this.#output.flushTo(socket);

    while (this.#hasRoom && this.#parser.hasInput) {
      const request = this.#parser.next();
      if (!request) break;
      this.#leftInTurn--;
      this.#start(request);
    }
    if (this.#leftInTurn === 0 && !this.#waitingForTurn) void this.#waitForTurn();
    this.#account();
    const hasRoom = this.#hasRoom;
    if (!hasRoom) socket.pause();
    else if (socket.isPaused()) socket.resume();

    const idle = pipeline.length === 0;
    const done = idle && (this.#closing || (socket.readableEnded && hasRoom));
    this.#watchForStall(done || socket.writableNeedDrain || (idle && this.#parser.hasInput));
    if (done) socket.destroySoon();
  }

  async #waitForTurn(): Promise<void> {
    this.#waitingForTurn = true;
    await nextTurn();
    this.#waitingForTurn = false;
    this.#leftInTurn = REQUESTS_IN_A_TURN;
    this.#advance();
  }

  #start(request: Request): void {
    const { log, onRequest, services } = this.#options;
    if (request.type === 'quit' || (request.type === 'malformed' && request.fatal)) this.#closing = true;
    const keys = request.type === 'get' ? request.keys.length || 1 : 1;
    let asked = this.#window.ask(keys);
    let gathered = 0;
    const requestBytes = keys * KEY_BYTES + (request.type === 'store' ? (request.value?.length ?? 0) : 0);
    const slot: Slot = {
      weight: asked < keys || takesSteps(request, services) ? MAX_KEYS : keys,
      bytes: requestBytes,
      reply: undefined,
    };
    this.#weight += slot.weight;
    this.#bytes += slot.bytes;
    this.#pipeline.push(slot);
    const settle = (reply: Bytes[], failed = false) => {
      const bytes = reply.reduce((sum, piece) => sum + piece.length, 0);
      this.#window.answered(asked, Math.max(0, bytes - gathered));
      slot.reply = request.noreply || this.#socket.destroyed ? [] : reply;
      this.#resize(slot, bytes);
      // It has waited for memcached, and the other peers have had their turn meanwhile.
      const waited = request.type === 'get' ? request.keys.length > 0 : reply[0] === 'STORED\r\n';
      if (waited && !failed && this.#leftInTurn < REQUESTS_IN_A_TURN) this.#leftInTurn++;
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
    if (answerPlainGet(request, services, this.#stats, settle, fail)) return;
    const next = (keysLeft: number, bytes: number) => {
      this.#resize(slot, requestBytes + bytes);
      if (this.#socket.destroyed) throw new Error('the peer has left');
      this.#window.answered(asked, bytes - gathered);
      gathered = bytes;
      asked = this.#window.ask(keysLeft);
      return asked;
    };
    answer(request, this.#options, this.#stats, { first: asked, next }).then(settle, fail);
  }

  #resize(slot: Slot, bytes: number): void {
    this.#bytes += bytes - slot.bytes;
    slot.bytes = bytes;
    this.#account();
  }

  #account(): void {
    this.#hold(this.#parser.buffered + this.#bytes + this.#socket.writableLength);
  }

  #watchForStall(watching: boolean): void {
    if (watching !== this.#watchingForStall) this.#socket.setTimeout(watching ? STALL_MS : 0);
    this.#watchingForStall = watching;
  }
}
