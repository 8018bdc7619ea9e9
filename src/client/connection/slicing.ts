/** Fewer replies than this are not worth a write of their own. */
const MIN_SLICE = 8;
const SLICES = 3;
/** Beyond this, waiting is most of a round trip. There is little to overlap, and the extra writes only cost. */
const NEAR_MS = 0.25;
/** How many reads the mean round trip looks back. */
const MEMORY = 64;

/**
 * Callers that all get their replies together also send together, and then client and server only ever take turns.
 * If replies are handed out in slices, the server works on what one slice sends while we hand out the next.
 */
export class Slicing {
  #roundTripMs = 0;

  /** How many of a read's replies to hand out in one tick, given how long the first of them took. */
  size(pending: number, roundTripMs: number): number {
    this.#roundTripMs += (roundTripMs - this.#roundTripMs) / MEMORY;
    return this.#roundTripMs < NEAR_MS ? Math.max(MIN_SLICE, pending / SLICES) : Number.POSITIVE_INFINITY;
  }
}
