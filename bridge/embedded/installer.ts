import { setTimeout as sleep } from 'node:timers/promises';
import { isOutage } from '../../adapters/postgres/connection/index.js';
import { install } from '../../adapters/postgres/index.js';
import { ignore, messageOf } from '../../src/common/errors.js';
import type { Logger } from '../../src/common/log.js';
import type { Config } from '../../src/config/schema.js';

const RETRY_MS = 1000;

/** Runs `install` once: now, or in the background when PostgreSQL is back. */
export class Installer {
  readonly #stopping = new AbortController();
  #retrying: Promise<void> | undefined;

  constructor(
    readonly config: Config,
    readonly log: Logger,
    readonly skipsInvalid: boolean,
  ) {}

  /** Rejects for a fault in the set-up. */
  async start(): Promise<void> {
    if (await this.#tryToInstall()) return;
    this.#retrying = this.#retry().catch((error) =>
      this.log.error({ error: messageOf(error) }, 'install failed; mend that, and run "mcdbridge install"'),
    );
  }

  /** An attempt that is under way finishes first. */
  async stop(): Promise<void> {
    this.#stopping.abort();
    await this.#retrying;
  }

  async #retry(): Promise<void> {
    const { signal } = this.#stopping;
    do await sleep(RETRY_MS, undefined, { signal }).catch(ignore);
    while (!signal.aborted && !(await this.#tryToInstall()));
  }

  /** False if PostgreSQL is out of reach. */
  async #tryToInstall(): Promise<boolean> {
    try {
      const onInvalid = (error: Error) =>
        this.log.error({ reason: error.message }, 'left out of the install');
      const options = { inUse: true, onInvalid: this.skipsInvalid ? onInvalid : undefined };
      for (const { reason } of await install(this.config, options)) this.log.info({ reason }, 'installed');
      return true;
    } catch (error) {
      if (!isOutage(error)) throw error;
      this.log.error({ error: messageOf(error) }, 'cannot install while PostgreSQL is down; retrying');
      return false;
    }
  }
}
