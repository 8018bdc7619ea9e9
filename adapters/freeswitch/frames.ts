import modesl from 'modesl';
import type { ByteString } from '../../src/common/bytes.js';

/** A channel with hundreds of variables and an SDP comes to about 30 kB. */
const MAX_FRAME_BYTES = 1024 * 1024;

/** Header names are in lower case, as FreeSWITCH ignores theirs. Values are still percent-encoded. */
export type Headers = Record<string, ByteString | undefined>;

export interface Frame {
  headers: Headers;
  body: ByteString;
}

export function parseHeaders(text: ByteString): Headers {
  const headers: Headers = Object.create(null);
  for (const line of text.split('\n')) {
    const colon = line.indexOf(': ');
    // The switch's own headers come before any that a variable's name could add.
    if (colon > 0) headers[line.slice(0, colon).toLowerCase()] ??= line.slice(colon + 2);
  }
  return headers;
}

/**
 * modesl's framing without its decoding, which throws from a socket callback on any header that is not UTF-8.
 * It is fed by hand, so that whatever else it throws reaches a caller, and so that its buffer has a limit.
 */
export class FrameParser extends modesl.Parser {
  #frames: Frame[] = [];
  #framesLeft: number;

  constructor(maxFrames = Number.POSITIVE_INFINITY) {
    super({ on() {} });
    this.#framesLeft = maxFrames;
    this.encoding = 'latin1';
  }

  /** The frames that this chunk completes. Throws if the stream makes no sense. */
  push(chunk: Buffer): Frame[] {
    this._onData(chunk);
    if (this.buffer.length > MAX_FRAME_BYTES)
      throw new Error(`a frame is longer than ${MAX_FRAME_BYTES} bytes`);
    return this.#frames.splice(0);
  }

  override _parseHeaderText(text: string): Record<string, string | number> {
    const headers = parseHeaders(text);
    const length = headers['content-length'] ?? '0';
    if (!/^\d+$/.test(length) || Number(length) > MAX_FRAME_BYTES)
      throw new Error('a frame has a bad Content-Length');
    return Object.assign(headers as Record<string, string>, { 'Content-Length': Number(length) });
  }

  override _parseEvent(headers: Record<string, string | number>, body = ''): void {
    if (--this.#framesLeft < 0) throw new Error('the peer sends too many frames');
    delete headers['Content-Length'];
    this.#frames.push({ headers: headers as Headers, body });
  }
}
