import { faultOf } from '../../adapters/postgres/connection/index.js';
import type { InvalidatorState } from '../../adapters/postgres/index.js';
import { messageOf, SetupError } from '../../src/common/errors.js';
import type { Config } from '../../src/config/schema.js';
import type { Services } from '../../src/lookups/reads/services.js';
import type { Doubt } from '../../src/trust/audit.js';
import {
  type CacheTrust,
  checkTrust,
  type DatabaseStatus,
  databaseStatus,
  probeServers,
  type ServerHealth,
} from '../health.js';

export interface Observed extends Services {
  readonly config: Config;
  readonly invalidatorState: InvalidatorState | undefined;
  readonly discoveryOutage: Doubt | undefined;
}

export interface DatabaseFailure {
  error: string;
  /** PostgreSQL has answered, but the login or schema mcd is wrong. */
  isSetup?: boolean;
  /** It has no connection to spare. */
  isFull?: boolean;
}

/** What the daemon's pages ask of the stores. Nothing here rejects. */
export class Observer {
  /** Requests that overlap share one query, so that no number of them can use up PostgreSQL's connections. */
  #asking: Promise<DatabaseStatus | DatabaseFailure> | undefined;

  constructor(readonly daemon: Observed) {}

  /** Undefined without a `postgres` section. */
  async database(): Promise<DatabaseStatus | DatabaseFailure | undefined> {
    const { config } = this.daemon;
    this.#asking ??=
      config.postgres &&
      databaseStatus(config.postgres, config)
        .catch((error) => ({
          error: messageOf(error),
          isSetup: error instanceof SetupError,
          isFull: faultOf(error) === 'full',
        }))
        .finally(() => (this.#asking = undefined));
    return this.#asking;
  }

  servers(waitMs?: number): Promise<ServerHealth[]> {
    return probeServers(this.daemon.client, waitMs);
  }

  async trust(): Promise<CacheTrust> {
    const { discoveryOutage } = this.daemon;
    return discoveryOutage ? { doubts: [discoveryOutage], unswept: [] } : checkTrust(this.daemon);
  }
}
