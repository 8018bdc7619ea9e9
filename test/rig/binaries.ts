// Finds the servers that tests, benchmarks and the demo start: on PATH, or else as a private copy in .tools/.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, readdirSync, rmSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { PACKAGE_ROOT } from '../../src/common/package.js';

export const TOOLS = join(PACKAGE_ROOT, '.tools');
const UNPACKED = join(TOOLS, 'debian');

/** Set MCD_PRIVATE_TOOLS=1 to pass over what the machine has, as if it had nothing. */
export const systemFolders = process.env.MCD_PRIVATE_TOOLS
  ? []
  : [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'];

export const list = (folder: string) => (existsSync(folder) ? readdirSync(folder) : []);
export const find = (name: string, folders: string[]) =>
  folders.map((folder) => join(folder, name)).find(existsSync);

export const onPath = (name: string) => find(name, systemFolders);

export function run(command: string, args: string[], cwd = TOOLS) {
  execFileSync(command, args, { cwd, stdio: 'pipe', timeout: 600_000 });
}

export const causeOf = (error) =>
  String(error.stderr ?? error.message)
    .trim()
    .split('\n')
    .at(-1);

function cannotGet(name: string, packages: string[], error): Error {
  const line =
    process.platform === 'darwin'
      ? `brew install ${packages[0]}`
      : `sudo apt-get install ${packages.join(' ')}`;
  return new Error(
    `${name} is missing, and could not be fetched (${causeOf(error)}). Install it with:\n  ${line}`,
  );
}

/** Downloads packages and what this machine lacks for them, and unpacks them. Needs no root, starts nothing. */
function unpackDebian(packages: string[], root: string) {
  const state = join(TOOLS, 'apt');
  const archives = join(state, 'archives');
  for (const folder of ['lists', 'archives']) mkdirSync(join(state, folder, 'partial'), { recursive: true });
  const options = [`Dir::State::Lists=${state}/lists`, `Dir::Cache=${state}`, 'Debug::NoLocking=1'].flatMap(
    (option) => ['-o', option],
  );
  try {
    run('apt-get', [...options, 'update']);
  } catch {
    // One broken third-party source fails the update; the download below tells whether that matters.
  }
  run('apt-get', [...options, 'install', '--download-only', '--no-install-recommends', '-y', ...packages]);
  run('apt-get', [...options, 'download', ...packages], archives);
  for (const file of list(archives).filter((name) => name.endsWith('.deb'))) {
    run('dpkg-deb', ['-x', join(archives, file), root]);
  }
  rmSync(state, { recursive: true });
}

/** For the slow suite's libraries and tools, which have to be installed to work. That takes root. */
export function installPackages(packages: string[]) {
  const status = (name: string) =>
    spawnSync('dpkg-query', ['-Wf', '${db:Status-Status}', name], { encoding: 'utf8' }).stdout;
  const missing = packages.filter((name) => status(name) !== 'installed');
  if (missing.length === 0) return;
  console.error(`Installing ${missing.join(' ')}`);
  try {
    spawnSync('apt-get', ['update']);
    run(
      'env',
      ['DEBIAN_FRONTEND=noninteractive', 'apt-get', 'install', '-y', '--no-install-recommends', ...missing],
      '/',
    );
  } catch (error) {
    throw cannotGet(missing.join(', '), missing, error);
  }
}

export interface Binary {
  path: string;
  env: Record<string, string>;
  /** What its package's paths are relative to. */
  root: string;
}

export function fetchDebian(name: string, packages: string[], root = UNPACKED) {
  console.error(`Fetching a private copy of ${name} into ${root}`);
  try {
    mkdirSync(root, { recursive: true });
    unpackDebian(packages, root);
  } catch (error) {
    throw cannotGet(name, packages, error);
  }
}

export function debianBinary(name: string, packages = [name]): Binary {
  const installed = onPath(name);
  if (installed) return { path: installed, env: {}, root: '/' };
  const unpacked = () => find(name, [join(UNPACKED, 'usr/bin'), join(UNPACKED, 'usr/sbin')]);
  if (!unpacked()) fetchDebian(name, packages);
  return unpackedBinary(unpacked() as string, UNPACKED);
}

export function unpackedBinary(path: string, root: string): Binary {
  const libraries = ['usr/lib', 'lib'].flatMap((lib) =>
    list(join(root, lib)).map((arch) => join(root, lib, arch)),
  );
  return { path, env: { LD_LIBRARY_PATH: libraries.join(':') }, root };
}

/** A file or folder of a Debian package, by its path from the root. */
export function debianFile(path: string, packageName: string): string {
  const found = () => find(path, ['/', UNPACKED]);
  if (!found()) fetchDebian(packageName, [packageName]);
  return found() as string;
}
