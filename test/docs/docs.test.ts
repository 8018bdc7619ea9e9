// The tutorials and the samples for the switches run in the slow suite, on the switches.
import { existsSync, readdirSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { Ajv } from 'ajv';
import { transform } from 'esbuild';
import { expect, inject, test } from 'vitest';
import { parse } from 'yaml';
import { openBridge } from '../../bridge/embedded/open-bridge.js';
import { jsonSchema } from '../../src/config/json-schema.js';
import { loadConfig, ReturnCode } from '../../src/index.js';
import { mcdbridge, writeConfig } from '../rig/daemon.js';
import { createDatabase, queryOnce } from '../rig/postgres.js';
import { Process } from '../rig/process.js';
import { codeBlocks, readText } from '../support/docs.js';
import { bridge, closing, LOOKUP_ROUTES, ownMemcached, roleIn } from '../support/fixtures.js';
import { TEAMS } from '../support/users.js';

const PAGES = [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync('docs')
    .filter((name) => name.endsWith('.md'))
    .map((name) => `docs/${name}`),
];
const env = {
  AMI_SECRET: 'x',
  DATABASE_URL: 'postgres://localhost/db',
  ESL_PASSWORD: 'x',
  LINK_PASSWORD: 'x',
};
const schema = JSON.parse(JSON.stringify(jsonSchema()));
const validate = new Ajv({ strictTypes: false }).compile(schema);

test('config.schema.json is what the validator gives (vitest -u rewrites it), and it refuses mistakes', async () => {
  await expect(`${JSON.stringify(schema, null, 2)}\n`).toMatchFileSnapshot('../../config.schema.json');
  const wrong = [
    { cahce: {} },
    { cache: { hash: 'sha1' } },
    { cache: { timeoutMs: 'soon' } },
    { watch: [{ table: 't' }] },
  ];
  const right = {
    cache: { servers: 'a', tls: true, timeoutMs: '${MS}', hash: 'md5' },
    listen: { agi: 4573 },
    allow: '::1',
  };
  expect([...wrong, right].map((config) => validate(config))).toEqual([false, false, false, false, true]);
});

test.each(PAGES.flatMap((page) => codeBlocks(page, 'yaml').map((code) => [page, code])))(
  'a config in %s loads, and fits the schema',
  async (_, code) => {
    await loadConfig(
      writeConfig(code.replace('/etc/asterisk', join(process.cwd(), 'test/fixtures/import'))),
      { env },
    );
    expect(validate(parse(code)), JSON.stringify(validate.errors)).toBe(true);
  },
);

/** The full path of each key in a JSON schema. Lists and alternatives add nothing to a path. */
function configKeys(node, prefix = '') {
  if (typeof node !== 'object' || !node) return [];
  const { properties = {}, ...rest } = node;
  return [
    ...Object.entries(properties).flatMap(([key, inner]) => [
      prefix + key,
      ...configKeys(inner, `${prefix}${key}.`),
    ]),
    ...Object.values(rest).flatMap((inner) => configKeys(inner, prefix)),
  ];
}

/** A row's first cell names keys of the section in its heading. Its last cell may name the keys inside those. */
function documentedKeys(page) {
  const namesIn = (text) => [...text.matchAll(/`([^`]+)`/g)].map(([, name]) => name);
  return page.split(/^## /m).flatMap((section) => {
    const heading = namesIn(section.split('\n')[0]);
    return [...section.matchAll(/^\|(.*?)\|.*?\|(.*)\|$/gm)].flatMap(([, keys, meaning]) =>
      namesIn(keys)
        .map((key) => [...heading, key].join('.'))
        .flatMap((path) => [path, ...namesIn(meaning).map((inner) => `${path}.${inner}`)]),
    );
  });
}

test('every config key is documented', () => {
  const page = readText('docs/configuration.md');
  const documented = documentedKeys(page);
  const missing = configKeys(schema).filter(
    (key) => !documented.some((path) => path === key || path.startsWith(`${key}.`)),
  );
  // It is for editors, and has a sentence in place of a row.
  expect([missing, page]).toEqual([['$schema'], expect.stringContaining('`$schema`')]);
});

test('every error code is documented', () => {
  const results = ['SUCCESS', 'FAILURE', 'NOTFOUND', 'NOTSTORED', 'DATA_EXISTS'];
  expect(
    Object.keys(ReturnCode).filter((name) => !readText('docs/client.md').includes(`\`${name}\``)),
  ).toEqual(expect.toSatisfy((missing) => missing.every((name) => results.includes(name))));
});

const printedBy = (code: string) =>
  [...code.matchAll(/; \/\/ (.*)/g)].map(([, printed]) => `${printed}\n`).join('');

test('the program in docs/client.md prints what its comments say', async () => {
  const [code] = codeBlocks('docs/client.md', 'js');
  const program = new Process(process.execPath, [
    '--input-type=module',
    '-e',
    code.replace('127.0.0.1:11211', (await ownMemcached()).address),
  ]);
  expect([await program.exited, program.output]).toEqual([0, printedBy(code)]);
});

/** A page's config, on servers of its own. */
async function configOf(page: string, schema: string) {
  const { url } = await createDatabase(inject('postgresUrl'));
  await queryOnce(url, schema);
  const config = codeBlocks(page, 'yaml')[0].replace('127.0.0.1:11211', (await ownMemcached()).address);
  return { url, file: writeConfig(config) };
}

async function expectSampleToPrint(page: string, loader: 'js' | 'ts', { url, file }) {
  const [sample] = codeBlocks(page, loader);
  const { code } = await transform(sample.replace('mcdbridge.yaml', file), { loader });
  const program = new Process(process.execPath, ['--input-type=module', '-e', code], {
    env: { DATABASE_URL: url },
  });
  expect([await program.exited, program.output]).toEqual([0, printedBy(sample)]);
}

test("the README's lookup gives what its table says, and its program prints what its comments say", async () => {
  const { url, file } = await configOf(
    'README.md',
    'create table users (id int, device text); create table numbers (did text, owner int)',
  );
  const config = await loadConfig(file, { env: { DATABASE_URL: url } });
  const opened = closing(await openBridge(config, { install: true, invalidate: true }));
  const rows = [...readText('README.md').matchAll(/^\| `((?:insert|update) .*)` \| `?(.*?)`? \|$/gm)];
  expect(rows.length).toBeGreaterThan(2);
  for (const [, statement, shown] of rows) {
    await queryOnce(url, statement);
    await opened.settled();
    expect((await opened.get('did:100')) ?? 'Not found', statement).toBe(shown);
  }
  await expectSampleToPrint('README.md', 'js', { url, file });
});

test('openBridge in docs/embedding.md prints what its comments say', async () => {
  await expectSampleToPrint('docs/embedding.md', 'ts', await configOf('docs/embedding.md', TEAMS));
});

test("the README's table of pages has every page", () => {
  const [, table] = readText('README.md').split('## The manual');
  expect(PAGES.filter((page) => !table.includes(`](${page})`))).toEqual(['README.md']);
});

test('the program of parts in docs/embedding.md runs', async () => {
  const { written } = await bridge({ lookups: LOOKUP_ROUTES });
  const code = codeBlocks('docs/embedding.md', 'js')[0]
    .replace('mcdbridge.yaml', writeConfig(written))
    .replace(':4573', ':0');
  const program = new Process(process.execPath, ['--input-type=module', '-e', code]);
  expect([await program.exited, program.output]).toEqual([
    0,
    expect.stringMatching(/^FastAGI on 127.0.0.1:\d+\n$/),
  ]);
});

test('the grants in docs/pgmemcache.md are enough', async () => {
  const { sql, adminUrl, takeQueued } = await bridge();
  const app = await roleIn(adminUrl);
  await sql(
    readText('docs/pgmemcache.md')
      .match(/SELECT mcd.grant_to.*;/)[0]
      .replace('app', app.role),
  );
  await app(`select mcd.memcache_delete('k')`);
  expect(await takeQueued()).toEqual(['k']);
});

test('every mcdbridge command line in the docs is understood', async () => {
  const lines = PAGES.flatMap((page) => codeBlocks(page, 'sh')).flatMap(
    (code) => code.match(/^mcdbridge [^#\n]+/gm) ?? [],
  );
  const unique = [...new Set(lines.map((line) => line.trim()))];
  expect(unique.length).toBeGreaterThan(5);
  // With a config that cannot be read, a command line that is understood ends with 1, and any other with 2.
  const codes = await Promise.all(
    unique.map(async (line) => (await mcdbridge([...line.split(' ').slice(1), '-c', '/dev/null/none'])).code),
  );
  expect(unique.filter((_, at) => codes[at] !== 1)).toEqual([]);
});

test('docs/asterisk.md shows the sample that is shipped', () => {
  expect(codeBlocks('docs/asterisk.md', 'ini')[0]).toBe(readText('adapters/asterisk/sample.conf'));
});

test.each(PAGES)('the links in %s lead somewhere', (page) => {
  const anchorsOf = (file) =>
    readText(file)
      .match(/^#+ .*/gm)
      .map((heading) =>
        heading
          .toLowerCase()
          .replace(/^#+ |[^\w -]/g, '')
          .replaceAll(' ', '-'),
      );
  const broken = [...readText(page).matchAll(/\]\(([^)#]*)(?:#([^)]*))?\)/g)].filter(([, path, anchor]) => {
    const file = path ? join(dirname(page), path) : page;
    return !existsSync(file) || (anchor && !anchorsOf(file).includes(anchor));
  });
  expect(broken.map(([link]) => link)).toEqual([]);
});

test('the systemd unit never gives up restarting', () => {
  const [unit, service] = readText('deploy/mcdbridge.service').split('[Service]');
  expect(unit).toMatch(/^StartLimitIntervalSec=0$/m);
  expect(service).toMatch(/^Restart=always$/m);
});
