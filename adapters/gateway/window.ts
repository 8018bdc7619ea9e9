// A reply's size is unknown until memcached has sent it, and each key may bring a megabyte. So we limit the keys asked for.

/** What one peer may have in hand before we stop reading, and TCP holds it back. */
export const MAX_KEYS = 64;
export const MAX_BYTES = 2 * 1024 * 1024;
/** Every peer may have this many, whatever the others do. */
const MIN_KEYS = 2;
const MAX_KEYS_OF_ALL = 2048;
const MAX_BATCH_KEYS = 16;

/** The keys that memcached has yet to answer for, over all peers. */
export interface Load {
  keys: number;
}

/** How many keys one peer may have in hand. It starts small, and opens for as long as the replies are small. */
export class Window {
  readonly #load: Load;
  #size = 2 * MIN_KEYS;

  constructor(load: Load) {
    this.#load = load;
  }

  get size(): number {
    return this.#load.keys < MAX_KEYS_OF_ALL ? this.#size : MIN_KEYS;
  }

  /** How many of a request's remaining keys to ask for now. */
  ask(keysLeft: number): number {
    const keys = Math.min(keysLeft, MAX_BATCH_KEYS, Math.floor(this.size));
    this.#load.keys += keys;
    return keys;
  }

  answered(keys: number, bytes: number): void {
    this.#load.keys -= keys;
    this.#size = Math.max(MIN_KEYS, Math.min(this.#size + keys, MAX_KEYS, (MAX_BYTES * keys) / (bytes + 1)));
  }
}
