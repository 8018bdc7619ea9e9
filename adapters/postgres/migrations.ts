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
  const installed = await installedVersion(db);
  if (installed > files.length) {
    throw new SetupError(
      `schema mcd is at version ${installed}, but this mcdbridge knows only ${files.length}; upgrade mcdbridge`,
    );
  }
  return files.slice(installed);
}

export async function requireCurrentSchema(db: Queryable): Promise<void> {
  if ((await pendingMigrations(db)).length > 0) {
    throw new SetupError('schema mcd is missing or out of date; run "mcdbridge install"');
  }
}

export async function isInstalled(db: Queryable): Promise<boolean> {
  return (await installedVersion(db)) > 0;
}

async function installedVersion(db: Queryable): Promise<number> {
  try {
    const { present, server } = await queryRow<{ present: boolean; server: number }>(
      db,
      `select to_regclass('mcd.migrations') is not null as present,
              current_setting('server_version_num')::int as server`,
    );
    if (server < FIRST_SUPPORTED_SERVER) throw new SetupError('mcdbridge needs PostgreSQL 13 or later');
    if (!present) return 0;
    const query = 'select coalesce(max(version), 0) as version from mcd.migrations';
    return (await queryRow<{ version: number }>(db, query)).version;
  } catch (error) {
    if (sqlState(error) !== '42501') throw error;
    throw new SetupError(
      'this role may not use schema mcd; connect as the role that ran "mcdbridge install"',
    );
  }
}
