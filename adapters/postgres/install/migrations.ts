import { SetupError } from '../../../src/common/errors.js';
import { isFault } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { MIGRATIONS, type Migration } from './sql-files.js';
import type { Step } from './step.js';

const FIRST_SUPPORTED_SERVER = 13_0000;

// Only statements that start a line, which leaves out those in the bodies of functions.
const CREATED_NAMES = /(?<=^create \w+ mcd\.)\w+/gm;
const INSERTS = /^insert into mcd\.[^;]+;/gm;
const PRIVILEGES = /^(grant|revoke) [^;]+;/gm;

const NAMES_IN_SCHEMA = `
  select relname as name from pg_class where relnamespace = to_regnamespace('mcd')
  union select proname from pg_proc where pronamespace = to_regnamespace('mcd')
  union select typname from pg_type where typnamespace = to_regnamespace('mcd')`;

function findAll(pattern: RegExp, migrations: Migration[]): string[] {
  return migrations.flatMap(({ sql }) => sql.match(pattern) ?? []);
}

/** A regular expression for the names in schema `mcd` that the migrations create. Users' objects can end up there too. */
export function migratedNames(): string {
  const names = findAll(CREATED_NAMES, MIGRATIONS);
  return `^(${names.join('|')}|memcache_(set|add|replace|append|prepend|incr|decr))$`;
}

/**
 * The migrations that this database lacks, after whatever a dump has left out of the others. Refuses a schema that a
 * later release has made.
 */
export async function pendingMigrations(db: Queryable): Promise<Step[]> {
  const { latest, requiredToInstall } = await installedVersions(db);
  refuseIfNewer(requiredToInstall);
  const applied = Math.max(latest, await versionOfObjects(db));
  return [
    ...MIGRATIONS.slice(latest, applied).map((migration) => ({
      reason: `migration ${migration.file} is applied, but not recorded`,
      done: { what: 'repaired schema mcd' },
      sql: findAll(INSERTS, [migration]).join('\n'),
    })),
    ...(await planPrivileges(db, MIGRATIONS.slice(0, applied))),
    ...MIGRATIONS.slice(applied).map(({ file, sql }) => ({
      reason: `migration ${file} is not applied`,
      done: applied === 0 ? { what: 'created schema mcd' } : { what: 'upgraded schema mcd', name: file },
      sql,
    })),
  ];
}

/** A dump of the schema alone has the objects but empty ledgers. This is the last migration whose objects all exist. */
async function versionOfObjects(db: Queryable): Promise<number> {
  const present = new Set((await db.query<{ name: string }>(NAMES_IN_SCHEMA)).map(({ name }) => name));
  const isApplied = (migration: Migration, at: number, all: Migration[]) => {
    const earlier = findAll(CREATED_NAMES, all.slice(0, at));
    const added = findAll(CREATED_NAMES, [migration]).filter((name) => !earlier.includes(name));
    return added.length > 0 && added.every((name) => present.has(name));
  };
  return MIGRATIONS.findLastIndex(isApplied) + 1;
}

/** After `pg_dump --no-privileges`, every role may execute every function, and only the schema keeps them out. */
async function planPrivileges(db: Queryable, applied: Migration[]): Promise<Step[]> {
  const lost = await db.query(
    `select from pg_proc where pronamespace = to_regnamespace('mcd') and proname = 'make_private' and proacl is null`,
  );
  return lost.map(() => ({
    reason: 'schema mcd has lost its privileges',
    done: { what: 'repaired schema mcd' },
    sql: findAll(PRIVILEGES, applied).join('\n'),
  }));
}

function refuseIfNewer(version: number): void {
  const known = MIGRATIONS.length;
  if (version > known)
    throw new SetupError(
      `schema mcd is at version ${version}, but this mcdbridge knows only ${known}; upgrade mcdbridge`,
    );
}

/** For a daemon, which can also work with a later release's compatible migrations. */
export async function requireCurrentSchema(db: Queryable): Promise<void> {
  const { latest, required } = await installedVersions(db);
  refuseIfNewer(required);
  if (latest < MIGRATIONS.length) {
    throw new SetupError('schema mcd is missing or out of date; run "mcdbridge install"');
  }
}

export async function isInstalled(db: Queryable): Promise<boolean> {
  return (await installedVersions(db)).latest > 0 || (await versionOfObjects(db)) > 0;
}

/** The latest migration that is applied, and the latest that a daemon, and `install`, have to know. */
async function installedVersions(
  db: Queryable,
): Promise<{ latest: number; required: number; requiredToInstall: number }> {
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
    const requiredToInstall = Math.max(required, await latestIn('mcd.compatible_migrations'));
    const latest = Math.max(requiredToInstall, await latestIn('mcd.additive_migrations'));
    return { required, requiredToInstall, latest };
  } catch (error) {
    if (!isFault(error, 'denied')) throw error;
    throw new SetupError(
      'this role may not use schema mcd; connect as the role that ran "mcdbridge install"',
    );
  }
}
