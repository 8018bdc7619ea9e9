import { SetupError } from '../../../src/common/errors.js';
import { isFault } from '../connection/faults.js';
import { type Queryable, queryRow } from '../connection/session.js';
import { MISSING_OBJECTS, SCHEMA_OBJECTS, type SchemaObject } from '../formats/schema-objects.js';
import { MIGRATIONS, type Migration } from '../formats/sql-files.js';
import { renewedGrants } from './grants.js';
import type { Step } from './step.js';
import { FUNCTION_NAMES } from './trigger-steps.js';

const FIRST_SUPPORTED_SERVER = 13_0000;

// Only statements that start a line, which leaves out those in the bodies of functions.
const INSERTS = /^insert into mcd\.[^;]+;/gm;
const PRIVILEGES = /^(grant|revoke) [^;]+;/gm;
const ALTERED_TABLES = /(?<=^(?:alter table|create index on) mcd\.)\w+/gm;

function findAll(pattern: RegExp, migrations: Migration[]): string[] {
  return migrations.flatMap(({ sql }) => sql.match(pattern) ?? []);
}

/** A regular expression for the names in schema `mcd` that the migrations create. Users' objects can end up there too. */
export function migratedNames(): string {
  return `^(${SCHEMA_OBJECTS.map(({ name }) => name).join('|')})$`;
}

/**
 * The migrations that this database lacks, after whatever a dump has left out of the others. Refuses a schema that a
 * later release has made.
 */
export async function pendingMigrations(db: Queryable): Promise<Step[]> {
  const { latest, requiredToInstall } = await installedVersions(db);
  refuseIfNewer(requiredToInstall);
  const applied = Math.max(latest, versionOfObjects(await missingObjects(db)));
  const renewals = applied < MIGRATIONS.length ? await renewedGrants(db) : [];
  const locks = planLocks(applied);
  const steps: Step[] = [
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
    ...renewals.map((sql) => ({ reason: 'a grant has to cover what the migrations add', sql })),
    ...locks,
  ];
  // Daemons wait for those tables, so no other step may add to the time.
  return locks.length > 0 ? steps.map((step) => ({ ...step, transaction: 'upgrade' })) : steps;
}

/** Running daemons read our tables in any order, so a migration that locked them as it went could deadlock with one. */
function planLocks(applied: number): Step[] {
  const altered = findAll(ALTERED_TABLES, MIGRATIONS.slice(applied));
  return SCHEMA_OBJECTS.filter(({ name, version }) => version <= applied && altered.includes(name)).map(
    ({ name }) => ({
      reason: `the migrations have to alter mcd.${name}`,
      sql: '',
      lock: { table: `mcd.${name}`, readersToo: true },
    }),
  );
}

async function missingObjects(db: Queryable): Promise<SchemaObject[]> {
  return (await queryRow<{ missing: SchemaObject[] }>(db, `select ${MISSING_OBJECTS} as missing`)).missing;
}

/**
 * The last migration that has left a function, or all of its objects. The ledgers may be gone, and in a dump of the
 * schema alone they are empty. One table proves nothing, since it may be a user's.
 */
function versionOfObjects(missing: SchemaObject[]): number {
  const shows = (_: Migration, at: number) => {
    const [all = [], gone = []] = [SCHEMA_OBJECTS, missing].map((objects) =>
      objects.filter(({ version }) => version === at + 1),
    );
    const functionsIn = (objects: SchemaObject[]) => objects.filter(({ kind }) => kind === 'function').length;
    return (all.length > 0 && gone.length === 0) || functionsIn(gone) < functionsIn(all);
  };
  return MIGRATIONS.findLastIndex(shows) + 1;
}

/** What the applied migrations have created, and somebody has dropped since. */
export async function lostObjects(db: Queryable): Promise<SchemaObject[]> {
  const { latest } = await installedVersions(db);
  const missing = await missingObjects(db);
  const triggerFunctions = await db.query(
    `select from pg_proc where pronamespace = to_regnamespace('mcd') and proname ~ $1 limit 1`,
    [FUNCTION_NAMES],
  );
  const applied = Math.max(latest, versionOfObjects(missing), triggerFunctions.length);
  const lost = missing.filter(({ version }) => version <= applied);
  // Our migrations would undo those of a later release.
  if (lost.length > 0) refuseIfNewer(latest);
  return lost;
}

/** After `pg_dump --no-privileges`, every role may execute every function, and only the schema keeps them out. */
async function planPrivileges(db: Queryable, applied: Migration[]): Promise<Step[]> {
  const lost = await db.query(
    `select from pg_proc where pronamespace = to_regnamespace('mcd') and proname = 'make_private' and proacl is null`,
  );
  return lost.map(() => ({
    reason: 'schema mcd has lost its privileges',
    done: { what: 'repaired schema mcd' },
    // Migration 6 names it without arguments, and migration 13 overloads it.
    sql: findAll(PRIVILEGES, applied).join('\n').replace('mcd.broken_seals,', 'mcd.broken_seals(),'),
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
  return (await installedVersions(db)).latest > 0 || versionOfObjects(await missingObjects(db)) > 0;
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
