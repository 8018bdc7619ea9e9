// Finds PostgreSQL: the machine's own or Debian's, and conda-forge's where a test asks for a major version.
import { existsSync, mkdirSync, realpathSync, rmSync } from 'node:fs';
import { dirname, join } from 'node:path';
import {
  type Binary,
  causeOf,
  fetchDebian,
  find,
  list,
  onPath,
  run,
  systemFolders,
  TOOLS,
  unpackedBinary,
} from './binaries.js';
import { unprivileged } from './process.js';

/** Under root, the server runs as nobody, who may be unable to enter the checkout. */
const COPIES = unprivileged ? '/var/cache/mcdbridge-tests' : TOOLS;

/** The oldest that we support, and the newest. The slow suite runs on them beside the machine's own. */
export const OTHER_VERSIONS = [13, 18];
export const canFetchVersions = onPath('micromamba') !== undefined;

/** The version that a vitest project asks for, through its environment. */
export function versionIn({ MCD_POSTGRES_VERSION: version }: NodeJS.ProcessEnv): number | undefined {
  if (version && !/^\d+$/.test(version))
    throw new Error('MCD_POSTGRES_VERSION must be a major version, such as 13');
  return version ? Number(version) : undefined;
}

/** A collation that is not the default. conda-forge builds PostgreSQL with ICU only from 17 on. */
export const OTHER_COLLATION = (versionIn(process.env) ?? 17) < 17 ? 'ucs_basic' : '"und-x-icu"';

/** A program such as `initdb` or `pg_dump`, from the same build as the server. */
export function postgresBinary(name: string, version = versionIn(process.env)): Binary {
  if (version) return { path: join(condaPostgres(version), 'bin', name), env: {}, root: '/' };

  const installed = systemFolders.length > 0 && serverFolder([...systemFolders, ...debianFolders('/')]);
  if (installed) return { path: join(installed, name), env: {}, root: '/' };

  const root = join(COPIES, 'postgres');
  const unpacked = () => serverFolder(debianFolders(root));
  // apt leaves out a dependency that the machine has, such as the client's programs, unless it is named.
  const present = list('/usr/lib/postgresql').flatMap((major) => [
    `postgresql-${major}`,
    `postgresql-client-${major}`,
  ]);
  if (!unpacked()) fetchDebian('PostgreSQL', ['postgresql', ...present], root);
  return unpackedBinary(join(unpacked() as string, name), root);
}

/** Newest first. */
function debianFolders(root: string) {
  const home = join(root, 'usr/lib/postgresql');
  return list(home)
    .sort((a, b) => Number(b) - Number(a))
    .map((version) => join(home, version, 'bin'));
}

function serverFolder(folders: string[]): string | undefined {
  const initdb = find('initdb', folders);
  const folder = initdb && dirname(realpathSync(initdb));
  return folder && existsSync(join(folder, 'postgres')) ? folder : undefined;
}

function condaPostgres(version: number): string {
  const prefix = join(COPIES, `postgres-${version}`);
  if (existsSync(join(prefix, 'bin/initdb'))) return prefix;
  console.error(`Fetching a private copy of PostgreSQL ${version} into ${prefix}`);
  try {
    mkdirSync(COPIES, { recursive: true });
    const channel = ['--override-channels', '--channel', 'conda-forge'];
    run('micromamba', ['create', '--yes', '--prefix', prefix, ...channel, `postgresql=${version}`], COPIES);
    return prefix;
  } catch (error) {
    rmSync(prefix, { recursive: true, force: true });
    throw new Error(`micromamba could not fetch PostgreSQL ${version} (${causeOf(error)})`);
  }
}
