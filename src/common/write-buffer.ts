import type { Writable } from 'node:stream';
import type { ByteString, Bytes } from './bytes.js';

const SMALL_BYTES = 1024;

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

  /** Empties it into one Buffer of its own. */
  take(): Buffer {
    const parts = [...this.#chunks.splice(0), this.#tail];
    this.#tail = '';
    this.length = 0;
    return Buffer.concat(
      parts.map((part) => (typeof part === 'string' ? Buffer.from(part, 'latin1') : part)),
    );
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
