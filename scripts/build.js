// Builds dist/. Plain JavaScript, because in a fresh clone it runs before anything is installed.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, rmSync } from 'node:fs';
import { restoreDependencies, undoGlobalLink } from './undo-global-link.js';

const TOOLS = ['typescript', 'rollup', 'esbuild'];
// Under `npm install -g`, scripts inherit the global setting, which `npm ci` refuses.
const IN_THIS_FOLDER = ['--global=false', '--location=project'];

function run(command, args) {
  // Output goes to stderr, so that `npm pack --json` stays parseable.
  const { status } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

const globalFolder = undoGlobalLink();
if (!TOOLS.every((tool) => existsSync(`node_modules/${tool}`)))
  run('npm', ['ci', ...IN_THIS_FOLDER, '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund']);
const { embedFiles } = await import('./embed-files.js');
const { writeEntryPoints } = await import('./write-entry-points.js');
const { copyPgListen } = await import('./copy-pg-listen.js');

rmSync('dist', { recursive: true, force: true });
run(process.execPath, ['node_modules/typescript/bin/tsc']);
await embedFiles();
await copyPgListen();
await writeEntryPoints();
chmodSync('dist/cli/main.js', 0o755);
if (globalFolder) restoreDependencies(globalFolder);
