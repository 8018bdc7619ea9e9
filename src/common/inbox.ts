/** Messages from a peer, taken one at a time by one reader. */
export class Inbox<T> {
  readonly #messages: T[] = [];
  #reader: { resolve(message: T): void; reject(error: Error): void } | undefined;
  #ended: Error | undefined;

  get size(): number {
    return this.#messages.length;
  }

  put(message: T): void {
    if (this.#reader) this.#reader.resolve(message);
    else if (!this.#ended) this.#messages.push(message);
    this.#reader = undefined;
  }

  /** What has arrived can still be taken. After that, `take` rejects with the first error given. */
  end(error: Error): void {
    this.#ended ??= error;
    this.#reader?.reject(error);
    this.#reader = undefined;
  }

  /** Undefined if nothing has arrived. */
  takeNow(): T | undefined {
    return this.#messages.shift();
  }

  takeAll(): T[] {
    return this.#messages.splice(0);
  }

  take(): Promise<T> {
    if (this.#messages.length > 0) return Promise.resolve(this.#messages.shift() as T);
    if (this.#ended) return Promise.reject(this.#ended);
    return new Promise((resolve, reject) => {
      this.#reader = { resolve, reject };
    });
  }
}
