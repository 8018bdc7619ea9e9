// Builds of earlier releases, from this repository's history and each with its own dependencies.
import { execFileSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, renameSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { TOOLS } from './binaries.js';

/** Oldest first. */
export const RELEASES = ['0e5c844', '0b43e4d'] as const;
export type Release = (typeof RELEASES)[number];

/** The folder of its package. Builds it the first time. */
export function releaseFolder(commit: Release): string {
  const home = join(TOOLS, `release-${commit}`);
  if (!existsSync(home)) build(commit, home);
  return home;
}

/** The path of its CLI. */
export const oldRelease = (commit: Release = RELEASES[0]) => join(releaseFolder(commit), 'dist/cli/main.js');

function build(commit: Release, home: string) {
  console.error(`Building commit ${commit} in .tools/`);
  mkdirSync(TOOLS, { recursive: true });
  // Moved into place only when it is whole.
  const folder = mkdtempSync(`${home}-`);
  const run = (command: string, args: string[], cwd = folder) =>
    execFileSync(command, args, { cwd, stdio: 'pipe', timeout: 600_000 });
  try {
    run('git', ['archive', '-o', join(folder, 'source.tar'), commit], PACKAGE_ROOT);
    run('tar', ['-xf', 'source.tar']);
    // It runs `npm ci` first.
    run(process.execPath, ['scripts/build.js']);
    renameSync(folder, home);
  } catch (cause) {
    rmSync(folder, { recursive: true, force: true });
    throw new Error(
      `the upgrade tests need a build of commit ${commit}; in a shallow clone, run "git fetch --unshallow"`,
      { cause },
    );
  }
}
