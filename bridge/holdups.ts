// Why work that was waited for is not done.
import { isOutage } from '../adapters/postgres/connection/index.js';
import { withDiscoveredServers } from '../src/client/admin/discovery.js';
import { messageOf } from '../src/common/errors.js';
import type { Config } from '../src/config/schema.js';
import { blameEndpoint } from './failures.js';
import { databaseStatus, probeServers } from './health.js';
import { answeringClient } from './open-services.js';

/** One line for each cause that can be seen from here. Never rejects. */
export async function findHoldups(config: Config): Promise<string[]> {
  const found = await Promise.all([inDatabase(config), inCache(config).catch((error) => [messageOf(error)])]);
  return found.flat();
}

async function inDatabase(config: Config): Promise<string[]> {
  if (!config.postgres) return [];
  try {
    const { active, parked } = await databaseStatus(config.postgres, config);
    if (active === null) return ['no daemon is active; start "mcdbridge run"'];
    return Object.entries(parked).map(([server, rows]) => `${rows} rows wait for memcached ${server}`);
  } catch (error) {
    // A role that may wait need not be one that may read the status.
    return isOutage(error) ? [messageOf(error)] : [];
  }
}

async function inCache({ cache }: Config): Promise<string[]> {
  const client = answeringClient(await withDiscoveredServers(cache).catch(blameEndpoint(cache)));
  const servers = await probeServers(client).finally(() => client.close());
  return servers.flatMap(({ server, error }) => (error ? [`memcached ${server}: ${error}`] : []));
}
