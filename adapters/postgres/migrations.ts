import { readdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { SetupError } from '../../src/common/errors.js';
import { PACKAGE_ROOT } from '../../src/common/package.js';
import { type Queryable, queryRow, sqlState } from './connect.js';

const FOLDER = join(PACKAGE_ROOT, 'sql');
const FIRST_SUPPORTED_SERVER = 13_0000;

export interface Migration {
  file: string;
  sql: string;
}

function allMigrations(): Migration[] {
  const files = readdirSync(FOLDER).filter((file) => /^\d+_.*\.sql$/.test(file));
  return files.sort().map((file) => ({ file, sql: readFileSync(join(FOLDER, file), 'utf8') }));
}

/** A regular expression for the names in schema `mcd` that the migrations create. Users' objects can end up there too. */
export function migratedNames(): string {
  const names = allMigrations().flatMap(({ sql }) => sql.match(/(?<=^create \w+ mcd\.)\w+/gm) ?? []);
  return `^(${names.join('|')}|memcache_(set|add|replace|append|prepend|incr|decr))$`;
}

/** The migrations that this database lacks. Refuses a schema that a later release has made. */
export async function pendingMigrations(db: Queryable): Promise<Migration[]> {
  const files = allMigrations();
  const { latest } = await installedVersions(db);
  refuseIfNewer(latest);
  return files.slice(latest);
}

function refuseIfNewer(version: number): void {
  const known = allMigrations().length;
  if (version > known)
    throw new SetupError(
      `schema mcd is at version ${version}, but this mcdbridge knows only ${known}; upgrade mcdbridge`,
    );
}

/** For a daemon, which can also work with a later release's compatible migrations. */
export async function requireCurrentSchema(db: Queryable): Promise<void> {
  const { latest, required } = await installedVersions(db);
  refuseIfNewer(required);
  if (latest < allMigrations().length) {
    throw new SetupError('schema mcd is missing or out of date; run "mcdbridge install"');
  }
}

export async function isInstalled(db: Queryable): Promise<boolean> {
  return (await installedVersions(db)).latest > 0;
}

/** The latest migration that is applied, and the latest that a daemon has to know. */
async function installedVersions(db: Queryable): Promise<{ latest: number; required: number }> {
  const latestIn = async (ledger: string) => {
    const present = await db.query('select where to_regclass($1) is not null', [ledger]);
    if (present.length === 0) return 0;
    return (
      await queryRow<{ version: number }>(db, `select coalesce(max(version), 0) as version from ${ledger}`)
    ).version;
  };
  try {
    const { server } = await queryRow<{ server: number }>(
      db,
      `select current_setting('server_version_num')::int as server`,
    );
    if (server < FIRST_SUPPORTED_SERVER) throw new SetupError('mcdbridge needs PostgreSQL 13 or later');
    const required = await latestIn('mcd.migrations');
    return { required, latest: Math.max(required, await latestIn('mcd.compatible_migrations')) };
  } catch (error) {
    if (sqlState(error) !== '42501') throw error;
    throw new SetupError(
      'this role may not use schema mcd; connect as the role that ran "mcdbridge install"',
    );
  }
}
