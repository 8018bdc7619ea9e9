import { isAscii } from 'node:buffer';
import { createServer, type IncomingMessage, type ServerResponse, STATUS_CODES } from 'node:http';
import type { Socket } from 'node:net';
import { Duplex } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import type { ByteString } from '../../src/common/bytes.js';
import { ignore } from '../../src/common/errors.js';
import type { Hold } from '../../src/common/holdings.js';
import { ReadBuffer } from '../../src/common/read-buffer.js';
import { nextTurn, readInTurns } from '../../src/common/turns.js';
import { Refusal } from './refusal.js';
import { checkHead, type HttpRequest, MAX_PART_BYTES, maxBodyBytes, tooLong, toRequest } from './request.js';
import type { HttpResponse } from './response.js';

const CR = 0x0d;
const LF = 0x0a;
const SLICE_BYTES = 4096;
const SLICES_IN_A_TURN = 16;
/** Longer than a reset takes to come back from a switch. */
const RESET_WAIT_MS = 100;
const RESPONSE_START = 'HTTP/1.1';

interface Exchange {
  message: IncomingMessage;
  response: ServerResponse;
  expectsContinue?: boolean;
}

/**
 * One peer's requests, one at a time. On a socket, node:http parses all that arrives and starts every request at once.
 * So it gets this stream instead, which passes input on only while a request is wanted.
 */
export class HttpPeer extends Duplex {
  static readonly #server = HttpPeer.#createServer();

  /** It never listens, and so keeps no deadlines. */
  static #createServer() {
    const accept = (expectsContinue: boolean) => (message: IncomingMessage, response: ServerResponse) =>
      (message.socket as Duplex as HttpPeer).#parsed.push({ message, response, expectsContinue });
    const server = createServer({
      maxHeaderSize: MAX_PART_BYTES,
      insecureHTTPParser: false,
      joinDuplicateHeaders: true,
      requireHostHeader: false,
      keepAliveTimeout: 0,
    });
    // By default, headers past a count are dropped in silence.
    server.maxHeadersCount = 0;
    return server
      .on('request', accept(false))
      .on('checkExpectation', accept(false))
      .on('checkContinue', accept(true))
      .on('clientError', ({ code }: NodeJS.ErrnoException, peer) => {
        (peer as HttpPeer).#malformed ??=
          code === 'HPE_HEADER_OVERFLOW'
            ? tooLong(431)
            : new Refusal(400, `the request is malformed (${code})`);
      });
  }

  readonly #socket: Socket;
  readonly #hold: Hold;
  readonly #input = new ReadBuffer();
  readonly #parsed: Exchange[] = [];
  #malformed: Refusal | undefined;
  /** Of the request that is being read. */
  #received = 0;
  #wake: () => void = ignore;
  /** How many bytes of the next response have been sent already. */
  #sentAhead = 0;

  constructor(socket: Socket, hold: Hold) {
    super({ decodeStrings: false, read: ignore });
    this.#socket = socket;
    this.#hold = hold;
    // A peer that has sent everything and shut its side is still owed its answers.
    socket.allowHalfOpen = true;
    socket.on('data', (chunk) => this.#receive(chunk));
    socket.on('end', () => this.#wake());
    socket.on('close', () => this.destroy());
    HttpPeer.#server.emit('connection', this);
  }

  /**
   * Undefined once no more can come. Throws a Refusal, after which the rest of the stream means nothing.
   * `onWait` is called before each wait for the peer, and told whether a request has begun.
   */
  async nextRequest(onWait: (midRequest: boolean) => void = ignore): Promise<HttpRequest | undefined> {
    const input = this.#input;
    let body: ByteString = '';
    let length: number | undefined;
    let begun = false;
    let inRequestLine = true;
    this.#received = 0;
    if (input.length > 0 || this.#socket.isPaused()) await nextTurn(!this.#socket.isPaused());
    for (let slices = 1; this.writable; slices++) {
      const exchange = this.#parsed[0];
      if (exchange) {
        if (length === undefined) {
          length = checkHead(exchange.message);
          if (exchange.expectsContinue) exchange.response.writeContinue();
        }
        if (exchange.message.readableLength > 0) body += exchange.message.read().toString('latin1');
        if (body.length > maxBodyBytes(exchange.message)) throw tooLong(413);
        if (exchange.message.complete) return toRequest(exchange.message, body);
      }
      if (this.#malformed) throw this.#malformed;
      // Blank lines and the framing of chunks count towards neither part.
      const mostBytes = MAX_PART_BYTES + (exchange ? maxBodyBytes(exchange.message) : MAX_PART_BYTES);
      if (this.#received > mostBytes) throw tooLong(exchange ? 413 : 431);

      while (input.length === 0) {
        if (this.#socket.readableEnded || this.destroyed) return undefined;
        onWait(begun || this.#received > 2);
        this.#account();
        this.#socket.resume();
        await this.#event();
      }
      if (slices % SLICES_IN_A_TURN === 0) await nextTurn();
      const slice = this.#slice(length ? length - body.length : undefined);
      // A line break after a body is not yet a request.
      begun ||= slice[0] !== CR && slice[0] !== LF;
      this.push(inRequestLine ? escapeFirstLine(slice) : slice);
      if (begun && slice.includes(LF)) inRequestLine = false;
    }
    return undefined;
  }

  /** Whether the peer still waits for its answer. That takes a while to find out if it has shut its side. */
  async isThere(): Promise<boolean> {
    if (this.#socket.destroyed) return false;
    if (!this.#socket.readableEnded) return true;
    // A close and a half-close look alike. But a closed socket answers one byte with a reset, which fails the next.
    const sendByte = () =>
      new Promise<boolean>((resolve) =>
        this.#socket.write(RESPONSE_START.charAt(this.#sentAhead++), (error) => resolve(!error)),
      );
    await sendByte();
    await sleep(RESET_WAIT_MS);
    return sendByte();
  }

  /**
   * Answers the last request. Resolves once the answer has left us, and rejects if the peer has.
   * @param confirm Also find out whether a peer that has shut its side still reads, which takes a while.
   */
  async respond({ status, headers, body }: HttpResponse, keepAlive: boolean, confirm = false): Promise<void> {
    const response = this.#parsed.shift()?.response;
    let sent = false;
    if (response && (confirm ? await this.isThere() : !this.#socket.destroyed)) {
      response.sendDate = false;
      response.writeHead(status, keepAlive ? headers : { ...headers, Connection: 'close' });
      response.end(body, 'latin1', () => {
        sent = !this.errored && !this.destroyed;
        this.#wake();
      });
      this.#account();
      while (!sent && !this.destroyed) await this.#event();
    }
    if (!sent) throw new Error('the peer has left');
  }

  /** Answers what was no request, and so has no response in node:http, and ends the connection. */
  refuse({ status, headers }: HttpResponse): void {
    const lines = Object.entries({ ...headers, Connection: 'close' }).map((header) => header.join(': '));
    this.end([`HTTP/1.1 ${status} ${STATUS_CODES[status]}`, ...lines, '', ''].join('\r\n'));
  }

  override _write(
    chunk: string | Buffer,
    encoding: BufferEncoding,
    done: (error?: Error | null) => void,
  ): void {
    if (chunk.length === 0) done();
    else {
      const rest = chunk.slice(this.#sentAhead);
      this.#sentAhead = 0;
      this.#socket.write(rest, encoding, done);
    }
  }

  /** The peer closes first. A close with input unread is a reset, which could cost it the response. */
  override _final(done: () => void): void {
    this.#socket.end().resume();
    done();
  }

  override _destroy(_error: Error | null, done: (error: null) => void): void {
    this.#socket.destroy();
    this.#wake();
    done(null);
  }

  #receive(chunk: Buffer): void {
    if (this.writableEnded) {
      readInTurns(this.#socket, chunk);
      return;
    }
    this.#input.append(chunk);
    if (this.#input.length > MAX_PART_BYTES) this.#socket.pause();
    this.#account();
    this.#wake();
  }

  /** It ends where a head or a body does, so that no later request is begun unseen. */
  #slice(restOfBody: number | undefined): Buffer {
    const input = this.#input;
    const most = input.bytes.subarray(input.start, Math.min(input.end, input.start + SLICE_BYTES));
    const size = Math.min(most.length, restOfBody ?? lengthToBlankLine(most));
    input.start += size;
    this.#received += size;
    return size === most.length ? most : most.subarray(0, size);
  }

  #account(): void {
    const { readableLength, writableLength } = this.#socket;
    this.#hold(this.#received + this.#input.length + readableLength + writableLength);
  }

  #event(): Promise<void> {
    return new Promise((resolve) => {
      this.#wake = resolve;
    });
  }
}

function lengthToBlankLine(bytes: Buffer): number {
  // The line break before it may have come in the last chunk.
  const mark = bytes[0] === CR || bytes[0] === LF ? '\n' : '\r\n\r\n';
  const at = bytes.indexOf(mark, 0, 'latin1');
  return at < 0 ? bytes.length : at + mark.length;
}

/** Switches put a caller's name into a URL as it is, and node:http refuses bytes beyond ASCII there. */
function escapeFirstLine(bytes: Buffer): Buffer {
  if (isAscii(bytes)) return bytes;
  const escaped = (line: string) =>
    line.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16)}`);
  return Buffer.from(bytes.toString('latin1').replace(/^.*/, escaped), 'latin1');
}
