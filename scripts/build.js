// Compiles to dist/. Plain JavaScript, because in a fresh clone it runs before anything is installed.
import { spawnSync } from 'node:child_process';
import { chmodSync, existsSync, rmSync } from 'node:fs';

const compiler = 'node_modules/typescript/bin/tsc';

function run(command, args) {
  // Output goes to stderr, so that `npm pack --json` stays parseable.
  const { status } = spawnSync(command, args, { stdio: ['ignore', 2, 2] });
  if (status !== 0) process.exit(status ?? 1);
}

if (!existsSync(compiler)) run('npm', ['ci', '--include=dev', '--ignore-scripts', '--no-audit', '--no-fund']);
rmSync('dist', { recursive: true, force: true });
run(process.execPath, [compiler]);
chmodSync('dist/cli/main.js', 0o755);
