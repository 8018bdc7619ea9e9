// The linter's rules for the tables in docs/architecture.md, each shown a file that breaks it.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { tempFolder } from '../rig/process.js';

const ROOMS = {
  'adapters/postgres': [
    'connection',
    'formats',
    'compat',
    'analysis',
    'trust',
    'install',
    'delivery',
    'reads',
    'pool',
    'link',
  ],
  'src/lookups': ['source', 'auto', 'decks', 'spot', 'reads'],
};

const IMPORTS = {
  'src/common': ['zod', '../client/client.js'],
  'src/client/importers': ['../options/fields.js'],
  'src/client': ['zod', '../formats/stored-names.js', '../config/schema.js', '../index.js'],
  'src/client/fetch': [
    'yaml',
    '@scope/name',
    '../../config/schema.js',
    '../../trust/trust.js',
    '../../index.js',
  ],
  'src/config': ['../trust/trust.js', '../lookups/lookups.js', '../dialplan/actions.js', '../index.js'],
  'src/formats': ['../trust/trust.js', '../lookups/auto/value-store.js'],
  'src/trust': ['../lookups/lookups.js', '../dialplan/actions.js'],
  'src/lookups': ['../dialplan/actions.js', '../../adapters/postgres/index.js'],
  'src/dialplan': ['../../bridge/index.js'],
  src: ['../adapters/gateway/index.js', '../bridge/index.js', '../cli/main.js'],
  'adapters/new': ['../gateway/index.js', '../../bridge/index.js', '../../cli/main.js'],
  'adapters/postgres/install/triggers': ['../../delivery/outbox.js'],
  'adapters/postgres/link': ['../index.js', '../../asterisk/index.js', '../../../bridge/index.js'],
  'adapters/postgres/link/deeper': ['../../../asterisk/index.js'],
  bridge: ['../cli/main.js', '../adapters/postgres/delivery/outbox.js'],
  'cli/commands': ['../../adapters/postgres/install/triggers/index.js'],
};

const BREACHES = [
  ...Object.entries(ROOMS).flatMap(([folder, rooms]) =>
    rooms.flatMap((room, at) =>
      rooms.slice(at + 1).map((later) => [`${folder}/${room}`, `import '../${later}/file.js';`, 'plugin']),
    ),
  ),
  ...Object.entries(IMPORTS).flatMap(([folder, paths]) =>
    paths.map((path) => [
      folder,
      `export type { T } from '${path}';`,
      path.startsWith('.') ? 'plugin' : 'noRestrictedImports',
    ]),
  ),
  ['src/trust', `await import('../lookups/reads/lookups.js');`, 'plugin'],
  ['src/config', `import './cycle.js';`, 'noImportCycles'],
  ['src/client/fetch', 'setTimeout(() => {}, 1);', 'noRestrictedGlobals'],
  ['src/lookups', 'export const f = (client) => client.cluster;', 'plugin'],
  ['bridge', 'export const f = (services) => services.client.cluster.servers;', 'plugin'],
];

test('the linter refuses each breach of the layers', () => {
  const root = tempFolder();
  for (const file of ['biome.json', 'scripts']) cpSync(file, join(root, file), { recursive: true });
  const fileOf = (at: number) => `${BREACHES[at][0]}/breach${at}.ts`;
  for (const [at, [, code]] of BREACHES.entries()) {
    mkdirSync(dirname(join(root, fileOf(at))), { recursive: true });
    writeFileSync(join(root, fileOf(at)), code);
  }
  const inCycle = BREACHES.findIndex(([, , rule]) => rule === 'noImportCycles');
  writeFileSync(join(root, 'src/config/cycle.ts'), `import './breach${inCycle}.js';`);
  const args = ['lint', '--vcs-enabled=false', '--reporter=github', '--max-diagnostics=none'];
  const { stdout } = spawnSync(join(PACKAGE_ROOT, 'node_modules/.bin/biome'), args, {
    cwd: root,
    encoding: 'utf8',
  });
  const isRefused = (rule: string, at: number) =>
    new RegExp(`^::error .*${rule}.*${fileOf(at)}`, 'm').test(stdout);
  expect(BREACHES.filter(([, , rule], at) => !isRefused(rule, at))).toEqual([]);
});

test.each(Object.entries(ROOMS))(
  '%s has no loose file, and no room that the linter does not know',
  (folder, rooms) => {
    expect(
      readdirSync(folder)
        .filter((name) => name !== 'index.ts')
        .sort(),
    ).toEqual(rooms.toSorted());
  },
);
