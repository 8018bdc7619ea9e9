import { isAscii } from 'node:buffer';

const EMPTY = Buffer.alloc(0);
const LINE_FEED = 0x0a;
const LARGE_BYTES = 128 * 1024;
/** Just under the largest block that glibc adapts to. */
const HINT_BYTES = 31 * 1024 * 1024;
let allocatorHinted = false;

/**
 * V8 frees large Buffers some 32 MB at a time. glibc gives that back to the system, and the next copies then spend most
 * of their time on page faults. But it keeps up to twice the largest block that it has seen freed, so we show it one.
 * The block is never written to, and so takes no memory.
 */
function hintAllocator(): void {
  allocatorHinted = true;
  if (process.platform === 'linux') Buffer.allocUnsafeSlow(HINT_BYTES);
}

/** Received bytes that no parser has consumed yet: `bytes[start..end)`. */
export class ReadBuffer {
  bytes: Buffer = EMPTY;
  start = 0;
  end = 0;
  /** Set by a parser that knows the size of the frame it waits for, so that the buffer grows only once. */
  #wanted = 0;

  get length(): number {
    return this.end - this.start;
  }

  /** Whether a frame that ends at offset `end` is here in full. */
  reaches(end: number): boolean {
    if (end <= this.end) return true;
    this.#wanted = end - this.start;
    return false;
  }

  /** The offset of the next line feed at or after `from`, or -1. */
  lineEnd(from = this.start): number {
    const { bytes, end } = this;
    // Most lines are a few bytes long, and a loop beats the call into indexOf for those.
    const near = Math.min(end, from + 48);
    for (let at = from; at < near; at++) if (bytes[at] === LINE_FEED) return at;
    if (near === end) return -1;
    const found = bytes.indexOf(LINE_FEED, near);
    return found < end ? found : -1;
  }

  /** As UTF-8. */
  text(from: number, to: number): string {
    // Long text is much quicker to check and copy than to decode.
    const ascii = to - from > 1024 && isAscii(this.bytes.subarray(from, to));
    return this.bytes.toString(ascii ? 'latin1' : undefined, from, to);
  }

  /** A copy that stays valid after the buffer has moved on. */
  copy(from: number, to: number): Buffer {
    if (to - from >= LARGE_BYTES && !allocatorHinted) hintAllocator();
    const copy = Buffer.allocUnsafe(to - from);
    this.bytes.copy(copy, 0, from, to);
    return copy;
  }

  /** Takes ownership of a chunk from a stream. */
  append(chunk: Buffer): void {
    if (this.length === 0) {
      this.bytes = chunk;
      this.start = 0;
      this.end = chunk.length;
      this.#wanted = 0;
      return;
    }
    this.#reserve(chunk.length);
    this.end += chunk.copy(this.bytes, this.end);
  }

  /** Lets go of the memory of a large frame that has been consumed, which an idle peer would pin. */
  trim(): void {
    if (this.start < LARGE_BYTES || this.length > this.start) return;
    this.bytes = this.copy(this.start, this.end);
    this.start = this.#wanted = 0;
    this.end = this.bytes.length;
  }

  /** Room for a socket to read straight into. The caller adds what it read to `end`. */
  room(size: number): Buffer {
    if (this.length === 0) {
      this.start = this.end = this.#wanted = 0;
      // One huge value must not pin its memory for the life of the connection.
      if (this.bytes.length < size || this.bytes.length > 32 * size)
        this.bytes = Buffer.allocUnsafeSlow(size);
      return this.bytes;
    }
    this.#reserve(size >> 2);
    return this.bytes.subarray(this.end);
  }

  #reserve(extra: number): void {
    if (this.bytes.length - this.end >= extra) return;
    const { length } = this;
    const size = Math.max(2 * length, this.#wanted) + extra;
    const target = size <= this.bytes.length ? this.bytes : Buffer.allocUnsafeSlow(size);
    this.bytes.copy(target, 0, this.start, this.end);
    this.bytes = target;
    this.start = 0;
    this.end = length;
  }
}
