// Databases that were made from a dump of one that had mcdbridge installed.
import { expect, inject, test } from 'vitest';
import { install } from '../../adapters/postgres/index.js';
import { agi } from '../rig/agi.js';
import { mcdbridge, startDaemon, writeConfig } from '../rig/daemon.js';
import { createDatabase, queryOnce, runPostgresProgram } from '../rig/postgres.js';
import { until } from '../rig/process.js';
import { bridge, LOOKUP_ROUTES, roleIn, sqlSession, stopping } from '../support/fixtures.js';
import { LINK_PASSWORD, linked } from '../support/linked.js';
import { MIGRATIONS, migratedTo } from '../support/migrated.js';

const LEDGERS = `select array(select version from mcd.migrations order by 1) as required,
                        array(select version from mcd.compatible_migrations order by 1) as compatible,
                        array(select version from mcd.additive_migrations order by 1) as additive`;

/** A new database of another owner, who restores the dump into it. */
async function restored(source: string, flags: string[], beforehand = '') {
  const copy = await createDatabase(inject('postgresUrl'));
  await queryOnce(copy.adminUrl, beforehand);
  const input = runPostgresProgram('pg_dump', ['--format=custom', '--no-comments', ...flags, source]);
  runPostgresProgram('pg_restore', ['--no-owner', '--exit-on-error', '-d', copy.url], { input });
  return { ...copy, sql: await sqlSession(copy.url) };
}

// This fails for a migration that creates no object of a new name, since nothing then shows that it was applied.
test.each(MIGRATIONS.map((_, at) => at + 1))(
  'install completes a schema-only dump of version %i',
  async (version) => {
    const { config, sql } = await bridge();
    const copy = await restored(await migratedTo(version), ['--schema-only']);
    const ofCopy = { ...config, postgres: { ...config.postgres, url: copy.url } };
    expect((await install(ofCopy)).slice(0, MIGRATIONS.length).map(({ reason }) => reason)).toEqual(
      MIGRATIONS.map(
        (file, at) => `migration ${file} is ${at < version ? 'applied, but not recorded' : 'not applied'}`,
      ),
    );
    expect(await copy.sql(LEDGERS)).toEqual(await sql(LEDGERS));
    expect(await install(ofCopy)).toEqual([]);
  },
);

test('uninstall empties a schema-only dump', async () => {
  const { url, written } = await bridge();
  const copy = await restored(url, ['--schema-only']);
  const file = writeConfig({ ...written, postgres: { url: copy.url } });
  expect(await mcdbridge(['uninstall', '-c', file])).toMatchObject({ code: 0 });
  expect(await copy.sql.value(`select to_regnamespace('mcd')`)).toBeNull();
  await copy.sql(`insert into routes values ('100', 'alice')`);
});

test.each([
  ['the schema', ['--schema-only']],
  ['everything', []],
])('lookups, triggers and the link work in a dump of %s', async (_, flags) => {
  const { url, written, running, port } = await linked({ lookups: LOOKUP_ROUTES });
  await running.stop();
  const copy = await restored(url, flags, 'create extension dblink');
  const postgres = { ...written.postgres, url: copy.url, linkPassword: LINK_PASSWORD };
  const file = writeConfig({ ...written, postgres, listen: { agi: 0, sql: port } });
  if (flags.length > 0) {
    expect((await mcdbridge(['run', '-c', file])).output).toContain('mcdbridge install');
    expect(await mcdbridge(['install', '-c', file])).toMatchObject({ code: 0 });
  }
  const daemon = stopping(await startDaemon(file));
  const target = async () => (await agi(daemon.port('agi'), 'mcdget,V,did:300')).V;
  await copy.sql(`insert into routes values ('300', 'carol')`);
  await until(
    async () => (await target()) === 'carol' && copy.sql.value(`select mcd.memcache_get('did:300')`),
  );
  await copy.sql(`update routes set target = 'dave'`);
  await until(async () => (await target()) === 'dave');
});

test.each([
  [3, ['--schema-only']],
  [MIGRATIONS.length, ['--schema-only']],
  [MIGRATIONS.length, []],
])('install gives a dump of version %i %j without privileges its own back', async (version, flags) => {
  const { config } = await bridge();
  const copy = await restored(await migratedTo(version), [...flags, '--no-privileges']);
  await install({ ...config, postgres: { ...config.postgres, url: copy.url } });
  const stranger = await roleIn(copy.adminUrl);
  await stranger('select mcd.audit_servers()');
  await expect(stranger('select mcd.memcache_flush_all()')).rejects.toThrow(/permission denied/);
});

test('a dump of chosen schemas restores if mcd is among them', async () => {
  const { url, config } = await bridge({ lookups: LOOKUP_ROUTES });
  const chosen = (...schemas) =>
    restored(
      url,
      schemas.map((name) => `--schema=${name}`),
      'drop schema public',
    );
  await expect(chosen('public')).rejects.toThrow('schema "mcd" does not exist');
  const copy = await chosen('public', 'mcd');
  await install({ ...config, postgres: { ...config.postgres, url: copy.url } });
  await copy.sql(`insert into routes values ('300', 'carol')`);
  expect(await copy.sql.value('select exists (select from mcd.backlog)')).toBe(true);
});
