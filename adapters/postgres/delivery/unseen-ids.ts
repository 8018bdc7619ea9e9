/** When an acknowledgement ran: its own transaction id, and the oldest one that was still running. */
export interface XidHorizon {
  xid: bigint;
  oldestRunning: bigint;
}

interface Gap {
  from: number;
  to: number;
  /** Whoever drew an id in this gap has a transaction id below this. */
  horizon: bigint;
}

const MAX_GAPS = 500;

/**
 * The outbox ids that may still turn up. Ids are drawn before commit, so `id > last` would skip a late committer,
 * while reading from the start would wade through every dead row that vacuum has not yet taken. So we read past
 * the highest id seen, and in each gap below it until all who could fill that gap have ended.
 */
export class UnseenIds {
  #gaps: Gap[] = [];
  #next = 0;
  #oldestRunning = 0n;

  /** The first and the last id of each range to read, in order. */
  ranges(): [number[], number[]] {
    return [
      [...this.#gaps.map((gap) => gap.from), this.#next],
      [...this.#gaps.map((gap) => gap.to), Number.MAX_SAFE_INTEGER],
    ];
  }

  get lowest(): number {
    return this.#gaps[0]?.from ?? this.#next;
  }

  includes(id: number): boolean {
    return id >= this.#next || this.#gaps.some(({ from, to }) => from <= id && id <= to);
  }

  /** Takes out `ids`: the lowest that a read of `ranges()` found, ascending, and that are now `acknowledged`. */
  remove(ids: number[], complete: boolean, acknowledged: XidHorizon): void {
    const last = ids.at(-1) ?? -1;
    const readUpTo = complete ? Number.POSITIVE_INFINITY : last;
    const gaps: Gap[] = [];
    let at = 0;
    for (const { from, to, horizon } of [
      ...this.#gaps,
      { from: this.#next, to: last, horizon: acknowledged.xid },
    ]) {
      // Close a gap only if every transaction that could fill it had ended before this read began.
      const final = horizon < this.#oldestRunning;
      const keep = (start: number, end: number) => {
        if (start <= end && !(final && end <= readUpTo)) gaps.push({ from: start, to: end, horizon });
      };
      let start = from;
      for (let id = ids[at]; id !== undefined && id <= to; id = ids[++at]) {
        keep(start, id - 1);
        start = id + 1;
      }
      keep(start, to);
    }
    this.#gaps = gaps.length > MAX_GAPS ? mergeOldest(gaps) : gaps;
    this.#next = Math.max(this.#next, last + 1);
    this.#oldestRunning = acknowledged.oldestRunning;
  }
}

/** Reading too much is only slower. */
function mergeOldest(gaps: Gap[]): Gap[] {
  const oldest = gaps.splice(0, gaps.length - MAX_GAPS + 1);
  return [{ ...(oldest.at(-1) as Gap), from: (oldest[0] as Gap).from }, ...gaps];
}
