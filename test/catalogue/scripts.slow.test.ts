// The script of `install --dry-run` is made on one database, and run on another.
import { expect, test } from 'vitest';
import { toScript, uninstall } from '../../adapters/postgres/index.js';
import { until } from '../rig/process.js';
import { column, sharing } from '../support/owners.js';

const NAME = column('user', 'name', 'users');
const ROLE = column('role', 'role', 'users');
const ITEM = column('item', 'name', 'items');

const scriptOf = async (service) =>
  toScript(await service.install({ dryRun: true }), service.config.postgres);

test('it installs and deploys there, and keeps what only that copy uses', async () => {
  const [staging, live] = [await sharing(), await sharing()];
  for (const copy of [staging, live]) {
    await copy.running.stop();
    await uninstall(copy.config);
  }
  async function deploy(lookups) {
    const script = await scriptOf(staging.service({ lookups }));
    for (const copy of [staging, live]) await copy.sql(script);
    const service = live.service({ lookups });
    expect(await service.install({ dryRun: true })).toEqual([]);
    return service;
  }
  const old = await deploy([NAME, ITEM]);
  await live.invalidator();
  await old.caches('item:1', 'pen');
  const next = await deploy([NAME, ROLE]);
  await next.caches('role:1', 'admin');
  await live.sql(`update users set role = 'guest'; update items set name = 'ink'`);
  await Promise.all([next.caches('role:1', 'guest'), old.caches('item:1', 'ink')]);
});

test('where the lookups are others, it leaves the table in doubt until install has mended it', async () => {
  const [staging, live] = [await sharing(), await sharing(undefined, { repair: false })];
  // Here the triggers compare the role already, so the script does not touch them.
  await staging.service({ name: 'billing', lookups: [column('r', 'role', 'users')] }).install();
  for (const copy of [staging, live]) await copy.service({ lookups: [NAME] }).install();
  await live.sql(await scriptOf(staging.service({ lookups: [NAME, ROLE] })));

  const next = live.service({ lookups: [NAME, ROLE] });
  await until(async () => (await next.doubts()).join().includes('made for other lookups'), 'a doubt');
  await next.install();
  await next.caches('role:1', 'admin');
  await live.sql(`update users set role = 'guest'`);
  await next.caches('role:1', 'guest');
});
