// Which keys get checked: the more often one is hit, the likelier.

const SLOTS = 128;
/** Bounds what a reader leaves in memcached. */
const MAX_KEY_LENGTH = 1000;

/** A key, and how many of the sampled hits were on it. */
export type HotKey = [key: string, hits: number];

/** An even sample of one lookup's hits. Most hits cost it one addition and one comparison. */
export class HitSample {
  #keys: string[] = [];
  #seen = 0;
  #next = 0;

  constructor(readonly onFirst: () => void) {}

  get isEmpty(): boolean {
    return this.#seen === 0;
  }

  add(key: string): void {
    if (++this.#seen >= this.#next) this.#keep(key);
  }

  /** Starts a new sample. */
  take(): HotKey[] {
    const keys = this.#keys;
    [this.#keys, this.#seen, this.#next] = [[], 0, 0];
    return keys.filter((key) => key.length <= MAX_KEY_LENGTH).map((key) => [key, 1]);
  }

  /** Reservoir sampling, which draws the gap to the next hit to keep. */
  #keep(key: string): void {
    if (this.#seen === 1) this.onFirst();
    if (this.#keys.length < SLOTS) {
      this.#keys.push(key);
    } else {
      this.#keys[Math.floor(Math.random() * SLOTS)] = key;
      this.#next = this.#seen + (Math.random() * 2 * this.#seen) / SLOTS;
    }
  }
}

/** Draws up to `count` different keys by their hits. The groups take turns, so that a busy lookup crowds out no other. */
export function draw(groups: HotKey[][], count: number): HotKey[] {
  const ranked = groups.flatMap((group) => {
    const totals = new Map<string, number>();
    for (const [key, hits] of group) totals.set(key, (totals.get(key) ?? 0) + hits);
    return [...totals]
      .map((hot) => ({ hot, luck: Math.random() ** (1 / hot[1]) }))
      .sort((a, b) => b.luck - a.luck)
      .map(({ hot }, turn) => ({ hot, turn: turn + Math.random() }));
  });
  return ranked
    .sort((a, b) => a.turn - b.turn)
    .slice(0, count)
    .map(({ hot }) => hot);
}
