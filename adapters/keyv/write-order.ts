import { ignore } from '../../src/common/errors.js';

/**
 * Holds a call back until the earlier writes to its key have ended. A set reads a token first, so a delete that
 * follows without an `await` would otherwise overtake it, and leave the value in place.
 */
export class WriteOrder {
  readonly #lastWrites = new Map<string, Promise<void>>();
  #lastWriteAll: Promise<void> | undefined;

  read<T>(key: string, work: () => Promise<T>): Promise<T> {
    const [ofKey, ofAll] = [this.#lastWrites.get(key), this.#lastWriteAll];
    return ofKey || ofAll ? Promise.all([ofKey, ofAll]).then(work) : work();
  }

  write<T>(key: string, work: () => Promise<T>): Promise<T> {
    const result = this.read(key, work);
    const forget = () => {
      if (this.#lastWrites.get(key) === ended) this.#lastWrites.delete(key);
    };
    const ended = result.then(forget, forget);
    this.#lastWrites.set(key, ended);
    return result;
  }

  /** For work that concerns every key. */
  writeAll(work: () => Promise<void>): Promise<void> {
    const result = Promise.all([this.#lastWriteAll, ...this.#lastWrites.values()]).then(work);
    const ended = result.catch(ignore).then(() => {
      if (this.#lastWriteAll === ended) this.#lastWriteAll = undefined;
    });
    this.#lastWriteAll = ended;
    return result;
  }
}
