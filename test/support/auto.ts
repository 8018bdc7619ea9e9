import { Lookups } from '../../src/index.js';
import { until } from '../rig/process.js';
import { bridge, recordingLog } from './fixtures.js';

/** Lookups with `watch: auto`, read by a program that has an invalidator beside it. */
export async function automatic(schema: string, lookups: object[], options = {}) {
  const rig = await bridge({
    schema,
    watch: [],
    lookups: lookups.map((lookup) => ({ watch: 'auto', ...lookup })),
    ...options,
  });
  const retired: string[] = [];
  const running = await rig.invalidator({ onRetired: (id) => retired.push(id) });
  await until(() => running.state === 'active');
  const reader = new Lookups(rig.client, rig.lookups.source, rig.config.lookups, { log: recordingLog() });
  await until(() => reader.trust.check().then(() => reader.trust.audit.doubts.length === 0));
  const read = async (key: string) => (await reader.get(reader.match(key)))?.toString();
  const hits = () => [...reader.counts.values()].reduce((sum, counts) => sum + counts.hits, 0);
  return {
    ...rig,
    reader,
    running,
    retired,
    read,
    change: (statement: string) => rig.sql(statement).then(() => rig.drained()),
    /** Reads the keys, and gives those that were not cached. */
    async missed(keys: string[]) {
      const missing: string[] = [];
      for (const key of keys) {
        const before = hits();
        await read(key);
        if (hits() === before) missing.push(key);
      }
      return missing;
    },
  };
}
