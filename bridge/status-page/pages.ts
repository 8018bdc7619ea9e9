import { messageOf } from '../../src/common/errors.js';
import type { Page, Pages } from '../daemon/http.js';
import type { Metrics } from '../daemon/metrics.js';
import type { Observer } from '../daemon/observer.js';
import { describeLocation, locate } from '../locate.js';
import { HTML, SCRIPT, STYLE } from './assets.js';
import { Reporter } from './reporter.js';

const file = (type: string, body: string): Page => ({ status: 200, type: `${type}; charset=utf-8`, body });
const json = (data: unknown) => file('application/json', JSON.stringify(data));

/** The status page, and what it loads. Only `/` is for people; the others may change with any release. */
export function statusPages(observer: Observer, metrics: Metrics): Pages {
  const reporter = new Reporter(observer, metrics);
  return {
    '/': () => file('text/html', HTML),
    '/page/style.css': () => file('text/css', STYLE),
    '/page/script.js': () => file('text/javascript', SCRIPT),
    '/page/report': async () => json(await reporter.report()),
    async '/page/locate'(query) {
      const { daemon } = observer;
      try {
        const location = await locate(daemon, daemon.config, query.get('key') ?? '');
        // By its pattern, since a query may hold a secret.
        return json(describeLocation(location, location.lookup?.key ?? ''));
      } catch (error) {
        return json([['error', messageOf(error)]]);
      }
    },
  };
}
