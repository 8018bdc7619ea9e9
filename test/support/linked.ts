import { install } from '../../adapters/postgres/index.js';
import { validate } from '../../src/config/fields.js';
import { configSchema } from '../../src/config/schema.js';
import { queryOnce } from '../rig/postgres.js';
import { freePort } from '../rig/process.js';
import { bridge } from './fixtures.js';

export const LINK_PASSWORD = `it's a \\ sécret`;

/** A bridge with the SQL link set up, the daemon running, and schema mcd on the search path. */
export async function linked({ postgres = {}, port: chosenPort = 0, ...options } = {}) {
  const rig = await bridge(options);
  await queryOnce(rig.adminUrl, 'create extension dblink');
  const port = chosenPort || (await freePort());
  const changes = {
    listen: { sql: port },
    postgres: { url: rig.url, linkPassword: LINK_PASSWORD, ...postgres },
  };
  const config = validate(configSchema, { ...rig.written, ...changes });
  await install(config);
  await rig.sql('set search_path = public, mcd');
  const daemon = (more = {}) => rig.daemon({ ...changes, ...more });
  return { ...rig, port, config, daemon, running: await daemon() };
}
