// Several services, or versions of one, that share a database and a memcached.
import { expect } from 'vitest';
import { install, PostgresLookupSource } from '../../adapters/postgres/index.js';
import { validate } from '../../src/config/fields.js';
import { configSchema } from '../../src/config/schema.js';
import { Lookups } from '../../src/index.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { until } from '../rig/process.js';
import { bridge, closing, doubtsOf, recordingLog } from './fixtures.js';

export const SHOP = `
  create table users (id int primary key, name text, role text); insert into users values (1, 'Ann', 'admin');
  create table items (id int primary key, name text); insert into items values (1, 'pen')`;

/** A strict lookup of one column. */
export const column = (key: string, name: string, table: string) => ({
  key: `${key}:{id}`,
  query: `select ${name} from ${table} where id = $1`,
  watch: 'auto',
  consistency: 'strict',
});

/** Schema mcd is installed, with nothing in its catalogue. The invalidator has no lookups of its own. */
export async function sharing(schema = SHOP, postgres = {}) {
  const rig = await bridge({ schema, watch: [], postgres });
  const running = await rig.invalidator();
  await until(() => running.state === 'active');

  function service({ path, url = rig.url, ...changes }) {
    const options = path ? `?options=${encodeURIComponent(`-c search_path=${path}`)}` : '';
    const written = {
      ...rig.written,
      ...changes,
      postgres: { ...rig.written.postgres, ...changes.postgres, url: url + options },
    };
    const config = validate(configSchema, written);
    const source = closing(new PostgresLookupSource(config.postgres));
    const reader = new Lookups(rig.client, source, config.lookups, { log: recordingLog() });
    const read = async (key: string) => (await reader.get(reader.match(key)))?.toString();
    const hits = () => [...reader.counts.values()].reduce((sum, counts) => sum + counts.hits, 0);
    return {
      written,
      config,
      read,
      install: (options?) => install(config, options),
      run: (...args: string[]) => mcdbridge([...args, '-c', writeConfig(written)]),
      doubts: () => doubtsOf(reader).then((doubts) => doubts.map(({ reason }) => reason)),
      /** Reads until it gets a hit. Every answer on the way must be `value`. */
      async caches(key: string, value: string) {
        const answers = new Set();
        await until(async () => {
          const before = hits();
          answers.add(await read(key));
          return hits() > before;
        }, `${key} to be cached`);
        expect([...answers]).toEqual([value]);
      },
    };
  }

  const list = (query: string) => rig.sql.value(`select array(${query} order by 1)`);
  return {
    ...rig,
    running,
    service,
    /** The tables that have triggers of ours. */
    triggered: () => list(`select distinct tgrelid::regclass::text from pg_trigger where tgname like 'mcd%'`),
    queries: () => list(`select entry #>> '{written,query}' from mcd.catalogue where entry ? 'key'`),
    /** As if no process had asked for anything in an hour. */
    age: () => rig.sql(`update mcd.catalogue set used_at = used_at - interval '1 h'`),
  };
}
