// A second site with a memcached of its own, on the same primary.
import { expect, test } from 'vitest';
import { agi } from '../rig/agi.js';
import { startDaemon, writeConfig } from '../rig/daemon.js';
import { until } from '../rig/process.js';
import { bridge, LOOKUP_ROUTES, ownMemcached, stopping } from '../support/fixtures.js';

test('each site caches on its own server, and one leader clears both', async () => {
  const lookups = LOOKUP_ROUTES.map((lookup) => ({ ...lookup, watch: 'auto' }));
  const { written, daemon, sql } = await bridge({ watch: [], lookups, listen: { agi: 0 } });
  const cache = { servers: (await ownMemcached()).address };
  const sites = [await daemon(), stopping(await startDaemon(writeConfig({ ...written, cache })))];
  for (const target of ['carol', 'dave']) {
    await sql(
      `insert into routes (did, target) values ('900', $1) on conflict (did) do update set target = $1`,
      [target],
    );
    expect(await sql.value(`select mcd.settled('30 s')`)).toBe(true);
    for (const site of sites) {
      const read = async () => (await agi(site.port('agi'), 'mcdget,V,did:900')).V;
      expect(await read()).toBe(target);
      await until(async () => (await read()) && (await site.run('get', '--cached', 'did:900')).code === 0);
    }
  }
});
