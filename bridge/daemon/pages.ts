import type { InvalidatorState } from '../../adapters/postgres/index.js';
import { ignore } from '../../src/common/errors.js';
import type { Config } from '../../src/config/schema.js';
import type { Services } from '../../src/lookups/services.js';
import { type Doubt, describeDoubt } from '../../src/trust/audit.js';
import { checkTrust, type DatabaseStatus, databaseStatus, probeServers } from '../health.js';
import type { Pages } from './http.js';
import type { Metrics } from './metrics.js';

export interface Observed extends Services {
  readonly config: Config;
  readonly invalidatorState: InvalidatorState | undefined;
  readonly discoveryOutage: Doubt | undefined;
}

export function pagesFor(daemon: Observed, metrics: Metrics): Pages {
  // Scrapes that overlap share one query, so that no number of them can use up PostgreSQL's connections.
  let asking: Promise<DatabaseStatus | undefined> | undefined;
  function askPostgres() {
    const { postgres } = daemon.config;
    asking ??=
      postgres &&
      databaseStatus(postgres, daemon.config)
        .catch(ignore)
        .finally(() => (asking = undefined));
    return asking;
  }

  async function findDoubts() {
    const { discoveryOutage } = daemon;
    return discoveryOutage ? { doubts: [discoveryOutage] } : checkTrust(daemon);
  }

  return {
    '/healthz': () => ({ status: 200, body: 'ok\n' }),

    async '/readyz'() {
      const [servers, { doubts }] = await Promise.all([probeServers(daemon.client), findDoubts()]);
      const state = daemon.invalidatorState;
      const ready =
        servers.every(({ up }) => up) && state !== 'connecting' && state !== 'stopped' && doubts.length === 0;
      const lines = [
        ...servers.map(({ server, error }) => `memcached ${server}: ${error ?? 'up'}`),
        ...(state ? [`invalidator: ${state}`] : []),
        ...doubts.map((doubt) => `passed over: ${describeDoubt(doubt)}`),
      ];
      return {
        status: ready ? 200 : 503,
        body: `${lines.join('\n')}\n`,
      };
    },

    async '/metrics'() {
      const { client } = daemon;
      const [health, outbox, { doubts }] = await Promise.all([
        probeServers(client),
        askPostgres(),
        findDoubts(),
      ]);
      const servers = client.metrics().map((server, at) => ({ ...server, up: health[at]?.up ?? false }));
      return metrics.page({ servers, outbox, doubts, invalidator: daemon.invalidatorState });
    },
  };
}
