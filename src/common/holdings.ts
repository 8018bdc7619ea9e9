// Bounds the memory that the peers of one listener take together.
import type { Socket } from 'node:net';

export const MAX_HELD_BYTES = 256 * 1024 * 1024;

/** Tells how many bytes of requests and replies are now kept for a peer. It may destroy any peer's socket. */
export type Hold = (bytes: number) => void;

interface Holding {
  socket: Socket;
  bytes: number;
  /** When it last held nothing. */
  since: number;
}

export class Holdings {
  readonly #all = new Set<Holding>();
  readonly #maxBytes: number;
  readonly #onCutOff: (socket: Socket, bytes: number) => void;
  #total = 0;

  constructor(maxBytes: number, onCutOff: (socket: Socket, bytes: number) => void) {
    this.#maxBytes = maxBytes;
    this.#onCutOff = onCutOff;
  }

  open(socket: Socket): Hold {
    const holding = { socket, bytes: 0, since: 0 };
    this.#all.add(holding);
    socket.on('close', () => this.#release(holding));
    return (bytes) => {
      if (socket.destroyed || bytes === holding.bytes) return;
      if (holding.bytes === 0) holding.since = performance.now();
      // Each protocol has its own limit for one peer, and a peer within it must not be cut off while alone.
      const counted = Math.min(bytes, this.#maxBytes / 2);
      this.#total += counted - holding.bytes;
      holding.bytes = counted;
      while (this.#total > this.#maxBytes) this.#cutOffWorst();
    };
  }

  /** By bytes times age, which spares a peer whose large value is only passing through. */
  #cutOffWorst(): void {
    const now = performance.now();
    const burden = ({ bytes, since }: Holding) => bytes * (now - since + 1);
    const worst = [...this.#all].reduce((a, b) => (burden(b) > burden(a) ? b : a));
    this.#onCutOff(worst.socket, worst.bytes);
    this.#release(worst);
    worst.socket.destroy();
  }

  #release(holding: Holding): void {
    if (this.#all.delete(holding)) this.#total -= holding.bytes;
  }
}
