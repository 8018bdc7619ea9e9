/** Counts calls, so that whoever closes can wait for them. */
export class InFlight {
  #count = 0;
  readonly #waiting: (() => void)[] = [];

  get isEmpty(): boolean {
    return this.#count === 0;
  }

  add<T>(call: Promise<T>): Promise<T> {
    this.#count++;
    call.then(this.#end, this.#end);
    return call;
  }

  /** Resolves once there are none. The caller must stop new ones first. */
  async drained(): Promise<void> {
    if (!this.isEmpty) await new Promise<void>((resolve) => this.#waiting.push(resolve));
  }

  readonly #end = (): void => {
    if (--this.#count === 0) for (const resolve of this.#waiting.splice(0)) resolve();
  };
}
