import type { Server } from '../client/connection/server.js';
import type { Doubt } from './audit.js';
import { lead, STRAY, type Stamps } from './stamps.js';

/** A reader's view of one server: whether it is the memcached that the active invalidator clears. */
export class StampCheck {
  /** Undefined until the server has answered. */
  #genuine: boolean | undefined;
  #confirmedMismatch = false;
  /** The database's stamps since the server was first found without one. */
  readonly #missed = new Set<string>();

  /** `expected` was read from the database just before. Rejects if the server fails, which changes nothing. */
  async compare(stamps: Stamps, server: Server, expected: string | undefined): Promise<void> {
    const found = (await stamps.read(server))?.value.toString();
    if (this.#agree(found, expected)) {
      [this.#genuine, this.#confirmedMismatch] = [true, false];
      this.#missed.clear();
      return;
    }
    // A restart or a flush takes the stamp too, and then the next one arrives within a second.
    if (this.#missed.size < 3) this.#missed.add(expected ?? '');
    this.#confirmedMismatch = this.#missed.size === 3;
    if (found !== undefined || this.#confirmedMismatch) this.#genuine = false;
    if (found === undefined && this.#confirmedMismatch) await stamps.write(server, STRAY, undefined);
  }

  /** Whether the server has been found to be the right one, and still is. It changes nothing. */
  async confirms(stamps: Stamps, server: Server, expected: string | undefined): Promise<boolean> {
    return this.#genuine === true && this.#agree((await stamps.read(server))?.value.toString(), expected);
  }

  /** For a database that has lost its placements, as by `uninstall`. What the server holds is from before. */
  forget(): void {
    if (this.#genuine) this.#genuine = false;
  }

  doubtAbout(server: string, expected: string | undefined): Doubt[] {
    if (this.#genuine ?? expected === undefined) return [];
    const subject = `memcached ${server}`;
    if (!this.#confirmedMismatch) {
      const reason = 'it has not shown the stamp of the active daemon';
      return [
        {
          subject,
          server,
          reason,
          remedy: 'check that a daemon is active, and that this name leads both to the same memcached',
          passing: true,
        },
      ];
    }
    const reason =
      'this name leads to another memcached here than for the active daemon, so nothing clears it';
    return [
      { subject, server, reason, remedy: 'in cache.servers, use addresses that mean the same on every host' },
    ];
  }

  /** The two are read at different moments, so either may be one ahead. A server in doubt may hold an old first stamp. */
  #agree(found: string | undefined, expected: string | undefined): boolean {
    if (expected !== undefined) return found !== undefined && Math.abs(lead(found, expected)) <= 1;
    return found === undefined || (found.endsWith(':1') && this.#genuine !== false);
  }
}
