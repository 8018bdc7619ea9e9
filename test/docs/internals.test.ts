// The pages for people who change the code stay true to it.
import { existsSync, readdirSync } from 'node:fs';
import { expect, inject, test } from 'vitest';
import { createDatabase, queryOnce, runPostgresProgram } from '../rig/postgres.js';
import { readText } from '../support/docs.js';

/** Each major version of pg_dump words things its own way. This is Debian 12's, which CI has. */
const DUMPED_ON = 15;

const HEADER = `-- Schema mcd as the migrations in sql/ leave it, dumped on PostgreSQL ${DUMPED_ON}. It is for reading only.
-- To rewrite it: npx vitest run test/docs -u`;

test('docs/schema.sql is what the migrations give (vitest -u rewrites it)', async ({ skip }) => {
  const { url } = await createDatabase(inject('postgresUrl'));
  const [{ server_version: version }] = await queryOnce(url, 'show server_version');
  if (Number.parseInt(version, 10) !== DUMPED_ON) {
    console.error(
      `\n!!! SKIPPED: the check of docs/schema.sql. It needs PostgreSQL ${DUMPED_ON}, not ${version}.\n`,
    );
    skip();
  }
  for (const file of readdirSync('sql').sort()) await queryOnce(url, readText(`sql/${file}`));
  const dump = String(runPostgresProgram('pg_dump', ['--schema-only', '--no-owner', '--schema=mcd', url]));
  const statements = dump
    .replace(/^--\n-- .*\n--$/gm, '')
    .replace(/^(-- Dumped |\\(un)?restrict |SET |SELECT pg_catalog\.set_config).*/gm, '')
    .replace(/\n{3,}/g, '\n\n');
  await expect(`${HEADER}\n\n${statements.trim()}\n`).toMatchFileSnapshot('../../docs/schema.sql');
});

test('each invariant of the guarantee names a test that exists', () => {
  const page = readText('docs/guarantee.md');
  const invariants = [...page.matchAll(/^(\d+)\. \*\*/gm)].map(([, number]) => Number(number));
  const rows = [...readText('CONTRIBUTING.md').matchAll(/^\| (\d+) \| `(.+?)` \| (.+) \|$/gm)];
  expect(invariants).toEqual(Array.from({ length: invariants.length || 1 }, (_, at) => at + 1));
  expect([...new Set(rows.map(([, number]) => Number(number)))]).toEqual(invariants);
  const titlesIn = (file: string) =>
    [...readText(`test/${file}`).matchAll(/(?:\btest|\))\(\s*(['"])(.+?)\1,/g)].map(([, , title]) =>
      title.replaceAll('%s', '…'),
    );
  expect(rows.filter(([, , file, title]) => !titlesIn(file).includes(title)).map(([row]) => row)).toEqual([]);
});

test('each file and folder that docs/architecture.md names exists', () => {
  const paths = ['src', 'adapters', 'bridge', 'cli', 'sql', 'scripts'].flatMap((root) =>
    readdirSync(root, { recursive: true, encoding: 'utf8' }).map((path) => `/${root}/${path}`),
  );
  const page = readText('docs/architecture.md').replace(/^## The build$.*?(?=^## )/ms, '');
  const exists = (name: string) => existsSync(name) || paths.some((path) => path.includes(`/${name}`));
  const named = [...page.matchAll(/`([\w./-]+(?:\.ts|\.sql|\.grit|\/))`/g)].map(([, path]) => path);
  expect(named.length).toBeGreaterThan(50);
  expect(named.filter((name) => !exists(name))).toEqual([]);
});
