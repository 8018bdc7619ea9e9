import { type Logger, processWarnings } from '../../src/common/log.js';
import { performance } from '../../src/common/timers.js';

const REPEAT_AFTER_MS = 60_000;

type Fields = Record<string, unknown>;

/** The log of a bridge that was given none: each fault is a process warning, at most once a minute. */
export class Warnings implements Logger {
  readonly #emittedAt = new Map<string, number>();
  /** Doubts about the cache, while the bridge opens. A first start has some, and settles them by itself. */
  #held: { fields: Fields; message: string }[] | undefined = [];

  debug(): void {}

  /** News of a doubt's subject means that the doubt has ended. */
  info({ subject }: Fields): void {
    this.#held = this.#held?.filter(({ fields }) => fields.subject !== subject);
  }

  warn(fields: Fields, message: string): void {
    if (this.#held && fields.subject !== undefined) this.#held.push({ fields, message });
    else if (this.#isDue(fields, message)) processWarnings.warn(fields, message);
  }

  error(fields: Fields, message: string): void {
    this.warn(fields, message);
  }

  /** Reports the doubts that have outlasted the opening, and later ones at once. */
  opened(): void {
    const held = this.#held ?? [];
    this.#held = undefined;
    for (const { fields, message } of held) this.warn(fields, message);
  }

  /** An error's text may differ at each try, so it does not make a fault a new one. */
  #isDue({ subject, reason, server, lookup }: Fields, message: string): boolean {
    const now = performance.now();
    for (const [fault, at] of this.#emittedAt) if (now - at > REPEAT_AFTER_MS) this.#emittedAt.delete(fault);
    const fault = JSON.stringify([message, subject, reason, server, lookup]);
    if (this.#emittedAt.has(fault)) return false;
    this.#emittedAt.set(fault, now);
    return true;
  }
}
