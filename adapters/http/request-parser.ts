// HTTP/1.1 requests. Whatever a proxy in front could frame differently is refused.
import type { ByteString } from '../../src/common/bytes.js';
import { Refusal } from './refusal.js';

/** For the head, and again for the body as it is sent. The longest value takes 12 kB once it is encoded. */
export const MAX_PART_BYTES = 32 * 1024;

const REQUEST_LINE = /^([A-Z]+) (\/[!-~\x80-\xff]*) HTTP\/1\.([01])$/;
const HEADER_LINE = /^[\w!#$%&'*+.^`|~-]+:[\t -~\x80-\xff]*$/;
const CHUNK_LINE = /^([0-9a-f]{1,8})(?:;[\t -~]*)?$/i;

export interface HttpRequest {
  method: string;
  /** The path and the query string. */
  target: ByteString;
  /** By name in lower case. The values of a repeated header are joined with commas. */
  headers: Map<string, ByteString>;
  body: ByteString;
  keepAlive: boolean;
}

/** Yields whenever it needs more input. */
type Reading<T> = Generator<undefined, T>;

export class RequestParser {
  readonly #onExpectContinue: () => void;
  #input: ByteString = '';
  #reading: Reading<HttpRequest> | undefined;
  /** How many more bytes the present part may have, and the status if it has more. */
  #room = 0;
  #statusIfTooLong = 0;

  constructor(onExpectContinue: () => void) {
    this.#onExpectContinue = onExpectContinue;
  }

  get buffered(): number {
    return this.#input.length;
  }

  get isMidRequest(): boolean {
    return this.#reading !== undefined;
  }

  push(chunk: Buffer): void {
    this.#input += chunk.toString('latin1');
  }

  /** The next request, if it is here in full. After a Refusal is thrown, the rest of the stream means nothing. */
  next(): HttpRequest | undefined {
    // A line break after a body is not yet a request, and starts no deadline.
    if (this.#input === '' || (!this.#reading && this.#input === '\r\n')) return undefined;
    this.#reading ??= this.#request();
    const { done, value } = this.#reading.next();
    if (done) this.#reading = undefined;
    return value;
  }

  *#request(): Reading<HttpRequest> {
    this.#startPart(431);
    const request = parseHead(yield* this.#upTo('\r\n\r\n'));
    const length = bodyLength(request);
    if (length === 0) return request;
    this.#startPart(413);
    if (length !== 'chunked') this.#requireRoom(length);
    if (request.headers.get('expect')?.toLowerCase() === '100-continue') this.#onExpectContinue();
    request.body = yield* length === 'chunked' ? this.#chunks() : this.#bytes(length);
    return request;
  }

  *#chunks(): Reading<ByteString> {
    for (let body = ''; ; ) {
      const [, digits] = CHUNK_LINE.exec(yield* this.#upTo('\r\n')) ?? [];
      if (!digits) throw new Refusal(400, 'a chunk has no size');
      const size = Number.parseInt(digits, 16);
      body += yield* this.#bytes(size);
      if ((yield* this.#bytes(2)) !== '\r\n')
        throw new Refusal(400, 'more follows a chunk than its size says');
      if (size === 0) return body;
    }
  }

  *#upTo(mark: string): Reading<ByteString> {
    let end = this.#input.indexOf(mark);
    while (end < 0) {
      this.#requireRoom(this.#input.length);
      const searched = this.#input.length - mark.length;
      yield;
      end = this.#input.indexOf(mark, searched);
    }
    return this.#take(end + mark.length).slice(0, end);
  }

  *#bytes(count: number): Reading<ByteString> {
    this.#requireRoom(count);
    while (this.#input.length < count) yield;
    return this.#take(count);
  }

  #take(count: number): ByteString {
    this.#requireRoom(count);
    this.#room -= count;
    const taken = this.#input.slice(0, count);
    this.#input = this.#input.slice(count);
    return taken;
  }

  #startPart(statusIfTooLong: number): void {
    this.#room = MAX_PART_BYTES;
    this.#statusIfTooLong = statusIfTooLong;
  }

  #requireRoom(count: number): void {
    if (count > this.#room)
      throw new Refusal(this.#statusIfTooLong, `the head and the body may each have ${MAX_PART_BYTES} bytes`);
  }
}

function parseHead(head: ByteString): HttpRequest {
  // Some clients end a body with a line break that they do not count.
  const lines = (head.startsWith('\r\n') ? head.slice(2) : head).split('\r\n');
  const [, method, target, minorVersion] = REQUEST_LINE.exec(lines.shift() ?? '') ?? [];
  if (!method || !target) throw new Refusal(400, 'not an HTTP/1.1 request line');
  const headers = new Map<string, ByteString>();
  for (const line of lines) {
    if (!HEADER_LINE.test(line)) throw new Refusal(400, 'a header is malformed');
    const colon = line.indexOf(':');
    const name = line.slice(0, colon).toLowerCase();
    const value = line.slice(colon + 1).trim();
    headers.set(name, headers.has(name) ? `${headers.get(name)},${value}` : value);
  }
  const keepAlive = minorVersion === '1' && !/\bclose\b/i.test(headers.get('connection') ?? '');
  return { method, target, headers, body: '', keepAlive };
}

function bodyLength({ headers }: HttpRequest): number | 'chunked' {
  const length = headers.get('content-length');
  const encoding = headers.get('transfer-encoding');
  if (encoding === undefined && /^\d+$/.test(length ?? '0')) return Number(length ?? 0);
  if (length === undefined && encoding?.toLowerCase() === 'chunked') return 'chunked';
  throw new Refusal(400, 'the length of the body is unclear');
}
