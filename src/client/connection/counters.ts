/** Bucket `n` counts replies that took less than 2^n microseconds. The last holds all that are slower. */
const BUCKETS = 26;

/** One server's health and counters, from `client.metrics()`. */
export interface ServerMetrics {
  /** `host:port`, or a socket's path. */
  server: string;
  /** False while the server is marked down. */
  up: boolean;
  /** Commands that wait for their reply now. */
  pending: number;
  /** Replies received. */
  commands: number;
  /** Reads that found a value. */
  hits: number;
  /** Reads that found none. */
  misses: number;
  /** Commands that failed, timeouts included. */
  errors: number;
  /** Commands that passed their deadline. */
  timeouts: number;
  /** Attempts to connect. */
  connects: number;
  /** From write to reply. A percentile is the upper end of its bucket, so at most twice the true value. */
  latencyMs: { mean: number; p50: number; p99: number };
}

/** One server's counters, cheap enough to keep for every command. */
export class Counters {
  commands = 0;
  hits = 0;
  misses = 0;
  errors = 0;
  timeouts = 0;
  connects = 0;
  #totalMs = 0;
  readonly #buckets = new Float64Array(BUCKETS);

  replied(ms: number, commands = 1): void {
    this.commands += commands;
    this.#totalMs += ms * commands;
    (this.#buckets[Math.min(32 - Math.clz32(ms * 1000), BUCKETS - 1)] as number) += commands;
  }

  read(): Omit<ServerMetrics, 'server' | 'up' | 'pending'> {
    const { commands, hits, misses, errors, timeouts, connects } = this;
    const latencyMs = {
      mean: commands && this.#totalMs / commands,
      p50: this.#percentile(0.5),
      p99: this.#percentile(0.99),
    };
    return { commands, hits, misses, errors, timeouts, connects, latencyMs };
  }

  #percentile(share: number): number {
    let left = this.commands * share;
    for (const [bucket, count] of this.#buckets.entries()) {
      left -= count;
      if (count > 0 && left <= 0) return 2 ** bucket / 1000;
    }
    return 0;
  }
}
