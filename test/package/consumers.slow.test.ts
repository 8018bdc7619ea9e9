// The built package in the places where Node programs live: CommonJS, Jest, TypeScript and bundles.
import { execFileSync } from 'node:child_process';
import { cpSync, mkdirSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { build } from 'esbuild';
import { beforeAll, expect, test } from 'vitest';
import { ENTRY_POINTS } from '../../scripts/entry-points.js';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { VERSION } from '../../src/common/version.js';
import { writeConfig } from '../rig/daemon.js';
import { freePort, Process, tempFolder } from '../rig/process.js';
import { TOOLS } from '../rig/tools.js';
import { readText } from '../support/docs.js';
import { bridge, LOOKUP_ROUTES, ownMemcached } from '../support/fixtures.js';

const tool = (name: string) => join(TOOLS, 'node_modules/.bin', name);
const SUBPATHS = Object.keys(ENTRY_POINTS).map((name) => (name === 'index' ? '' : `/${name}`));
const IMPORTS = SUBPATHS.map((path) => `mcdbridge${path}`);
const WITHOUT_REQUIRE_ESM = ['--no-experimental-require-module'].filter((flag) =>
  process.allowedNodeEnvironmentFlags.has(flag),
);

let project: string;
let tarball: string;

/** A CommonJS project that has the package, its dependencies and these peers, and no other devDependency. */
function projectWith(peers: string[]) {
  const folder = tempFolder();
  for (const file of ['package.json', 'config.schema.json', 'dist'])
    cpSync(file, join(folder, 'node_modules/mcdbridge', file), { recursive: true });
  mkdirSync(join(folder, 'node_modules/@types'));
  for (const name of [...Object.keys(JSON.parse(readText('package.json')).dependencies), ...peers])
    symlinkSync(join(PACKAGE_ROOT, 'node_modules', name), join(folder, 'node_modules', name));
  writeFileSync(join(folder, 'package.json'), '{}');
  cpSync('test/fixtures/consumers', folder, { recursive: true });
  return folder;
}

beforeAll(() => {
  project = projectWith(['express-session', '@types/express-session']);
  // Not `npm pack`, which would rebuild dist/ under the other tests.
  tarball = join(tempFolder(), 'mcdbridge.tgz');
  execFileSync('tar', ['-czf', tarball, '--transform=s/^mcdbridge/package/', 'mcdbridge'], {
    cwd: join(project, 'node_modules'),
  });
});

/** The output of a program that must succeed. */
async function run(command: string, args: string[], options = {}) {
  const program = new Process(command, args, { cwd: project, ...options });
  expect(await program.exited, program.output).toBe(0);
  return program.output;
}

test('import and require give the same classes and functions, through every entry point', async () => {
  const output = await run(process.execPath, [...WITHOUT_REQUIRE_ESM, 'mixed.cjs', ...IMPORTS], {
    env: { SERVER: `127.0.0.1:${await freePort()}` },
  });
  expect(output).toBe('ok\n');
});

test('with no peer installed, every entry point loads but the one that extends a class of express-session', async () => {
  const paths = IMPORTS.filter((path) => path !== 'mcdbridge/express-session');
  await run(process.execPath, [...WITHOUT_REQUIRE_ESM, 'mixed.cjs', ...paths], {
    cwd: projectWith([]),
    env: { SERVER: `127.0.0.1:${await freePort()}` },
  });
});

test("TypeScript takes the stores for their hosts' own", { timeout: 180_000 }, async () => {
  const cwd = projectWith(['express-session', '@types/express-session']);
  for (const name of ['keyv', 'keyv6'])
    symlinkSync(join(TOOLS, 'node_modules', name), join(cwd, 'node_modules', name));
  const flags = '--strict --noEmit --skipLibCheck --target es2022 --module nodenext'.split(' ');
  await run(join(PACKAGE_ROOT, 'node_modules/.bin/tsc'), [...flags, 'typed-stores.mts'], { cwd });
});

test.each([
  ['in each test', {}],
  ['before the import', { enableGlobally: true }],
  ['in the legacy way', { enableGlobally: true, legacyFakeTimers: true }],
])('under Jest, the client works with timers that are faked %s', async (_, fakeTimers) => {
  const config = { fakeTimers, testTimeout: 30_000, cacheDirectory: join(project, 'cache'), watchman: false };
  await run(tool('jest'), ['--runInBand', '--config', JSON.stringify(config)], {
    env: { SERVER: (await ownMemcached()).address, IMPORTS: IMPORTS.join() },
  });
});

test.each([
  ['node16', ['--module', 'node16', 'typed.ts', 'typed-module.mts']],
  ['node10', ['--module', 'commonjs', '--moduleResolution', 'node10', '--esModuleInterop', 'typed.ts']],
])('TypeScript compiles a CommonJS project with %s resolution', { timeout: 180_000 }, async (name, args) => {
  writeFileSync(
    join(project, 'all.ts'),
    IMPORTS.map((path, at) => `export * as entry${at} from '${path}';\n`).join(''),
  );
  await run(join(PACKAGE_ROOT, 'node_modules/.bin/tsc'), [
    '--strict',
    '--target',
    'es2022',
    '--lib',
    'es2022',
    '--outDir',
    name,
    ...args,
    'all.ts',
  ]);
  for (const file of ['typed.js', 'all.js'])
    await run(process.execPath, [...WITHOUT_REQUIRE_ESM, join(name, file)]);
});

/** Bundles into an empty folder. */
async function bundle(contents: string, format: 'esm' | 'cjs', options = {}) {
  const outfile = join(tempFolder(), format === 'esm' ? 'bundle.mjs' : 'bundle.cjs');
  const { warnings, metafile } = await build({
    stdin: { contents, resolveDir: project },
    bundle: true,
    platform: 'node',
    metafile: true,
    format,
    outfile,
    ...options,
  });
  expect(warnings).toEqual([]);
  return { outfile, inputs: Object.keys(metafile.inputs) };
}

test.each(['esm', 'cjs'] as const)(
  'as %s, the client bundles to at most 200 kB, all of it ours',
  async (format) => {
    const { outfile, inputs } = await bundle(`export * from 'mcdbridge/client'`, format);
    expect(
      inputs.filter((file) => !/<stdin>|mcdbridge\/dist\/(entries|src\/(client|common))\//.test(file)),
    ).toEqual([]);
    expect(statSync(outfile).size).toBeLessThanOrEqual(200_000);
    await run(process.execPath, [outfile]);
  },
);

test.each(['esm', 'cjs'] as const)(
  'as %s, a bundle of the adapters and the daemon needs no file beside it',
  async (format) => {
    const { sql, written } = await bridge({ lookups: LOOKUP_ROUTES });
    await sql('drop schema mcd cascade');
    // What esbuild needs for any CommonJS dependency, such as pg.
    const js = `import { createRequire } from 'node:module'; const require = createRequire(import.meta.url);`;
    const { outfile } = await bundle(
      `import './bundled.mjs'`,
      format,
      format === 'esm' ? { banner: { js } } : {},
    );
    const output = await run(process.execPath, [outfile, writeConfig(written)], { cwd: join(outfile, '..') });
    expect(output).toMatch(new RegExp(`^VERSION .*${VERSION}.*\\nalice\\ncarol\\n$`, 'm'));
  },
);

test('publint finds no fault', async () => {
  await run(tool('publint'), ['run', tarball, '--strict']);
});

test('arethetypeswrong finds no fault', { timeout: 180_000 }, async () => {
  await run(tool('attw'), [
    tarball,
    '--no-definitely-typed',
    '--entrypoints',
    ...SUBPATHS.map((path) => `.${path}`),
  ]);
});
