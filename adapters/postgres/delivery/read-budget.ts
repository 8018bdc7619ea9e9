const MIN_BYTES = 128 * 1024;
const MAX_BYTES = 8 * 1024 * 1024;
/** A standby deposes a leader whose query takes 2.5 s. */
const TARGET_MS = 500;

/**
 * How many bytes of keys and values one query may fetch. It starts small and follows the network's speed, because a
 * read that cannot finish within its deadline would be tried again, and fail again, for ever.
 */
export class ReadBudget {
  bytes = MIN_BYTES;

  /** Told of each read. Only one that used the budget up shows that there is room for more. */
  note(bytes: number, ms: number): void {
    if (ms > TARGET_MS) this.bytes = Math.max(MIN_BYTES, this.bytes / 2);
    else if (bytes >= this.bytes && ms < TARGET_MS / 2) this.bytes = Math.min(MAX_BYTES, this.bytes * 2);
  }
}
