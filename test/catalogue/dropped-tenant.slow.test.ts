import { expect, test } from 'vitest';
import { uninstall } from '../../adapters/postgres/index.js';
import { column, SHOP, sharing } from '../support/owners.js';

test.each([
  ['a', 'a'],
  ['a', 'a,public'],
  ['A b', '"A\\ b",public'],
])('tenant %s, whose schema is dropped, is removed alone under the search_path %s', async (schema, path) => {
  const { service, sql, running } = await sharing(`${SHOP};
    create schema "${schema}"; create table "${schema}".users (like users);
    create schema b; create table b.users (like users)`);
  await running.stop();
  const config = { lookups: [column('user', 'name', 'users')], watch: [{ table: 'users', keys: 'u:{id}' }] };
  const [tenant, ...others] = [path, 'b', 'public'].map((each) => service({ path: each, ...config }));
  for (const each of [tenant, ...others]) await each.install();
  const schemas = () => sql.value('select array_agg(distinct schema order by schema) from mcd.listings');
  await sql(`drop schema "${schema}" cascade`);

  await expect(uninstall(tenant.config)).rejects.toThrow('--schema');
  await expect(uninstall(tenant.config, { schema: 'typo' })).rejects.toThrow('nothing is installed');
  await expect(uninstall(tenant.config, { schema, all: true })).rejects.toThrow('--all');
  expect(await schemas()).toHaveLength(3);
  expect(await tenant.run('uninstall', '--schema', schema)).toMatchObject({ code: 0 });
  await expect(uninstall(tenant.config)).rejects.toThrow('--schema');
  expect(await schemas()).toEqual(['b', 'public']);
  for (const other of others) expect(await other.install()).toEqual([]);

  await uninstall(service({ name: 'operator' }).config, { owner: '', schema: 'b' });
  expect(await schemas()).toEqual(['public']);
});
