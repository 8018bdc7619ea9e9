// A build of the first release, from this repository's history and with that release's own dependencies.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { TOOLS } from './binaries.js';

const COMMIT = '0e5c8447493f02cb8f6baa4caa082e7456d15ce4';
const HOME = join(TOOLS, `release-${COMMIT.slice(0, 7)}`);

/** The path of its CLI. Builds it the first time. */
export function oldRelease(): string {
  if (!existsSync(HOME)) build();
  return join(HOME, 'dist/cli/main.js');
}

function build() {
  console.error(`Building commit ${COMMIT} in .tools/`);
  mkdirSync(TOOLS, { recursive: true });
  // Moved into place only when it is whole.
  const folder = mkdtempSync(`${HOME}-`);
  const run = (command: string, args: string[], cwd = folder) =>
    execFileSync(command, args, { cwd, stdio: 'pipe', timeout: 600_000 });
  try {
    run('git', ['archive', '-o', join(folder, 'source.tar'), COMMIT], PACKAGE_ROOT);
    run('tar', ['-xf', 'source.tar']);
    // It runs `npm ci` first.
    run(process.execPath, ['scripts/build.js']);
    renameSync(folder, HOME);
  } catch (cause) {
    rmSync(folder, { recursive: true, force: true });
    throw new Error(
      `the upgrade tests need a build of commit ${COMMIT}; in a shallow clone, run "git fetch --unshallow"`,
      { cause },
    );
  }
}
