// The linter's rules for the table in docs/architecture.md, each shown a file that breaks it.
import { spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { expect, test } from 'vitest';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { tempFolder } from '../rig/process.js';

const IMPORTS = {
  'src/common': ['zod', '../client/client.js'],
  'src/client': ['zod', '../config/schema.js', '../index.js'],
  'src/client/fetch': [
    'yaml',
    '@scope/name',
    '../../config/schema.js',
    '../../trust/trust.js',
    '../../index.js',
  ],
  'src/config': ['../trust/trust.js', '../lookups/lookups.js', '../dialplan/actions.js', '../index.js'],
  'src/trust': ['../lookups/lookups.js', '../dialplan/actions.js'],
  'src/lookups': ['../dialplan/actions.js', '../../adapters/postgres/index.js'],
  'src/dialplan': ['../../bridge/index.js'],
  src: ['../adapters/gateway/index.js', '../bridge/index.js', '../cli/main.js'],
  'adapters/new': ['../gateway/index.js', '../../bridge/index.js', '../../cli/main.js'],
  'adapters/postgres/link': ['../../asterisk/index.js', '../../../bridge/index.js'],
  'adapters/postgres/link/deeper': ['../../../asterisk/index.js'],
  bridge: ['../cli/main.js'],
};

const BREACHES = [
  ...Object.entries(IMPORTS).flatMap(([folder, paths]) =>
    paths.map((path) => [folder, `export type { T } from '${path}';`, 'noRestrictedImports']),
  ),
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
  const args = ['lint', '--vcs-enabled=false', '--reporter=github', '--max-diagnostics=none'];
  const { stdout } = spawnSync(join(PACKAGE_ROOT, 'node_modules/.bin/biome'), args, {
    cwd: root,
    encoding: 'utf8',
  });
  const isRefused = (rule: string, at: number) =>
    new RegExp(`^::error .*${rule}.*${fileOf(at)}`, 'm').test(stdout);
  expect(BREACHES.filter(([, , rule], at) => !isRefused(rule, at))).toEqual([]);
});
