import { agi } from '../rig/agi.js';
import { mcdbridge, startDaemon, writeConfig } from '../rig/daemon.js';
import { until } from '../rig/process.js';
import { bridge, LOOKUP_ROUTES, stopping } from './fixtures.js';

export const DIDS = Array.from({ length: 40 }, (_, at) => `${at}`);
const schema = `create table routes (did text primary key, target text); insert into routes select n, 'first' from generate_series(0, 39) n`;

/** Forty routes, three memcacheds, and daemons that can be reloaded and asked. */
export async function routing(options = {}) {
  const rig = await bridge({
    schema,
    servers: 3,
    lookups: LOOKUP_ROUTES,
    listen: { agi: 0, gateway: 0, http: 0 },
    ...options,
  });
  const on = (...indexes) => ({ cache: { servers: indexes.map((at) => rig.memcacheds[at].address) } });
  async function start(changes = {}, options = {}) {
    const file = writeConfig({ ...rig.written, ...changes });
    const daemon = stopping(await startDaemon(file, options));
    const outcomes = () => daemon.logs('reload').map(({ msg, error }) => error ?? msg);
    const controls = Object.assign(daemon, {
      file,
      async reload(next) {
        const before = outcomes().length;
        writeConfig(typeof next === 'string' ? next : { ...rig.written, ...next }, file);
        daemon.signal('SIGHUP');
        return until(() => outcomes()[before]);
      },
      /** The distinct values that calls to all numbers get. */
      targets: async () => [
        ...new Set(
          await Promise.all(
            DIDS.map(async (did) => (await agi(daemon.port('agi'), `mcdget,V,did:${did}`)).V),
          ),
        ),
      ],
      cli: (...args) => mcdbridge([...args, '-c', file]),
      page: async (path) =>
        fetch(`http://127.0.0.1:${daemon.port('http')}${path}`).then(async (reply) => [
          reply.status,
          await reply.text(),
        ]),
      trusting: () =>
        until(async () => (await controls.page('/readyz'))[0] === 200, 'the cache to be trusted'),
    });
    return controls;
  }
  const route = (target) => rig.sql('update routes set target = $1', [target]).then(() => rig.drained());
  return { ...rig, on, start, route };
}
