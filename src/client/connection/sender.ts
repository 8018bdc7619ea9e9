import type { Socket } from 'node:net';
import { WriteBuffer } from '../../common/write-buffer.js';

/**
 * Under TLS, memcached from before May 2025 stalls if it has decrypted more than it has used, as when a record holds the end of one
 * value and the next commands. So no write may go on past a command that crosses the 16 kB of a record.
 */
const TLS_SEGMENT_BYTES = 8 * 1024;

/** Encoded commands on their way to a socket. It writes only when the socket has taken all that came before. */
export class Sender {
  /** Where the next command is to be encoded. */
  output = new WriteBuffer();
  readonly #socket: Socket;
  readonly #segmentBytes: number;
  readonly #segments: WriteBuffer[] = [];
  #segmentsLength = 0;
  #waiting = false;

  constructor(socket: Socket, tls: boolean) {
    this.#socket = socket;
    this.#segmentBytes = tls ? TLS_SEGMENT_BYTES : Number.POSITIVE_INFINITY;
  }

  get unsentBytes(): number {
    return this.#segmentsLength + this.output.length;
  }

  endCommand(): void {
    if (this.output.length < this.#segmentBytes) return;
    this.#segments.push(this.output);
    this.#segmentsLength += this.output.length;
    this.output = new WriteBuffer();
  }

  flush(): void {
    const socket = this.#socket;
    while (this.unsentBytes > 0 && !this.#waiting && !socket.destroyed) {
      if (socket.writableLength > 0) {
        this.#waiting = true;
        socket.write('', this.#resume);
        return;
      }
      const segment = this.#segments.shift();
      this.#segmentsLength -= segment?.length ?? 0;
      (segment ?? this.output).flushTo(socket);
    }
  }

  readonly #resume = (): void => {
    this.#waiting = false;
    this.flush();
  };
}
