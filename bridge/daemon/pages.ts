import { within } from '../../src/common/deadline.js';
import { describeDoubt } from '../../src/trust/audit.js';
import { namesOfUp, UNAUDITED, unexplained } from '../health.js';
import { statusPages } from '../status-page/pages.js';
import type { Pages } from './http.js';
import type { Metrics } from './metrics.js';
import { type Observed, Observer } from './observer.js';

export function pagesFor(daemon: Observed, metrics: Metrics): Pages {
  const observer = new Observer(daemon);
  return {
    ...statusPages(observer, metrics),

    '/healthz': () => ({ status: 200, body: 'ok\n' }),

    async '/readyz'() {
      const [servers, { doubts, unaudited }] = await Promise.all([observer.servers(), observer.trust()]);
      const state = daemon.invalidatorState;
      const ready =
        servers.every(({ up }) => up) &&
        state !== 'connecting' &&
        state !== 'stopped' &&
        doubts.length === 0 &&
        !unaudited;
      const lines = [
        ...servers.map(({ server, error }) => `memcached ${server}: ${error ?? 'up'}`),
        ...(state === 'connecting' ? [`PostgreSQL: ${await whyNotConnected(observer)}`] : []),
        ...(state ? [`invalidator: ${state}`] : []),
        ...(unaudited && state !== 'connecting' ? [`PostgreSQL: ${UNAUDITED}`] : []),
        ...unexplained(doubts, namesOfUp(servers)).map((doubt) => `passed over: ${describeDoubt(doubt)}`),
      ];
      return { status: ready ? 200 : 503, body: `${lines.join('\n')}\n` };
    },

    async '/metrics'() {
      const [health, database, { doubts, unaudited = false }] = await Promise.all([
        observer.servers(),
        observer.database(),
        observer.trust(),
      ]);
      const servers = daemon.client
        .metrics()
        .map((server, at) => ({ ...server, up: health[at]?.up ?? false }));
      const outbox = database && 'backlog' in database ? database : undefined;
      return metrics.page({ servers, outbox, doubts, unaudited, invalidator: daemon.invalidatorState });
    },
  };
}

/** A probe must not wait long for a reason. */
async function whyNotConnected(observer: Observer): Promise<string> {
  const database = await within(500, observer.database(), () => ({ error: 'it does not answer' }));
  return database && 'error' in database
    ? database.error
    : "it answers, but the invalidator is not connected; read the daemon's log";
}
