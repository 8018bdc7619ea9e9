import { parse } from 'yaml';
import { readText } from './docs.js';
import { bridge } from './fixtures.js';

/** A daemon on a sample's config, with these tables. */
export async function runSample(name: string, schema: string, options = {}) {
  const { lookups, serve } = parse(readText(`adapters/${name}.yaml`));
  const rig = await bridge({
    schema,
    watch: [],
    lookups,
    serve,
    listen: { actions: 0, http: 0 },
    ...options,
  });
  const daemon = await rig.daemon();
  const change = (statement: string) => rig.sql(statement).then(() => rig.drained());
  return { ...rig, running: daemon, port: daemon.port('actions'), change };
}
