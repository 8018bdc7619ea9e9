import { onTestFinished } from 'vitest';
import { Session } from '../../adapters/postgres/connection/session.js';
import { Drain } from '../../adapters/postgres/delivery/drain.js';
import { Outbox } from '../../adapters/postgres/delivery/outbox.js';
import { FanOut } from '../../adapters/postgres/delivery/refresh-fan-out.js';
import { Resolver } from '../../adapters/postgres/delivery/resolver.js';
import { Placements } from '../../adapters/postgres/trust/placements.js';
import { Registration } from '../../adapters/postgres/trust/registration.js';
import { Cluster } from '../../src/client/cluster.js';
import { bridge, closing, PATIENT_MS } from './fixtures.js';

export const openSession = async (url: string) => closing(await Session.open(url, 'test', PATIENT_MS));

/** The parts of an active invalidator without its loops, so that a test decides what happens when. */
export async function leading(options = {}) {
  const rig = await bridge(options);
  const db = await openSession(rig.url);
  const cluster = closing(new Cluster(rig.config.cache));
  const registration = new Registration(rig.config);
  await registration.open(db);
  const placements = closing(new Placements(db, cluster, registration, rig.log));
  await placements.refresh();
  const session = new AbortController();
  onTestFinished(() => session.abort());
  const context = { cluster, log: rig.log, confirmLeader: async () => {}, flushed: async () => {} };
  const outbox = new Outbox(db, 'md5');
  const resolver = closing(new Resolver(db, rig.log, {}));
  const drain = new Drain(outbox, resolver, new FanOut(db), placements, context, session, () => {});
  /** Calls a `memcache_` function, and delivers or parks what it has queued. */
  const queue = (call: string) => rig.sql(`select mcd.memcache_${call}`).then(() => drain.next());
  return { ...rig, db, placements, session, context, outbox, resolver, drain, queue };
}
