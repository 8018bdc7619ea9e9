import type { Writable } from 'node:stream';

/** Bytes as a string with one character for each, which V8 joins and writes faster than small Buffers. */
export type ByteString = string;
export type Bytes = ByteString | Buffer;

const SMALL_BYTES = 1024;

/** The UTF-8 bytes of a string, in the form that is cheapest to write. */
export function toBytes(value: string | Buffer): Bytes {
  return typeof value === 'string' && Buffer.byteLength(value) !== value.length ? Buffer.from(value) : value;
}

/** Big-endian, as network protocols have it. */
export function int32(number: number): ByteString {
  return String.fromCharCode(number >>> 24, (number >>> 16) & 255, (number >>> 8) & 255, number & 255);
}

/** Collects output, so that it leaves in one system call. */
export class WriteBuffer {
  length = 0;
  #chunks: Bytes[] = [];
  #tail: ByteString = '';

  push(bytes: Bytes): void {
    this.length += bytes.length;
    if (typeof bytes === 'string' && bytes.length < 16 * SMALL_BYTES) {
      this.#tail += bytes;
    } else if (bytes.length < SMALL_BYTES) {
      this.#tail += bytes.toString('latin1');
    } else {
      this.#chunks.push(this.#tail, bytes);
      this.#tail = '';
    }
  }

  flushTo(stream: Writable): void {
    if (this.#chunks.length > 0) {
      stream.cork();
      for (const chunk of this.#chunks) stream.write(chunk, 'latin1');
      stream.write(this.#tail, 'latin1');
      stream.uncork();
      this.#chunks = [];
    } else if (this.length > 0) {
      stream.write(this.#tail, 'latin1');
    }
    this.#tail = '';
    this.length = 0;
  }
}
