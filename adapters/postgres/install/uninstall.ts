import { SetupError } from '../../../src/common/errors.js';
import type { Config } from '../../../src/config/schema.js';
import { readContext } from '../analysis/context.js';
import { type Queryable, queryRow, type Session } from '../connection/session.js';
import { inReadOnlyTransaction } from '../connection/transactions.js';
import { applySteps, exclusively, withInstallSession } from './apply.js';
import { CatalogueEdit, type Owner, readCatalogue } from './catalogue-steps.js';
import { refuseIfCalled, refuseIfDependedOn, refuseUnlessOwned } from './hazards.js';
import { type InstallOptions, requirePostgres } from './install.js';
import { planLinkEnd, planLinkRemoval } from './link-steps.js';
import { isInstalled, migratedNames, requireCurrentSchema } from './migrations.js';
import { planRebuild } from './rebuild.js';
import { planTargets } from './refresh-steps.js';
import { readSeals } from './seals.js';
import type { Step } from './step.js';
import { planTables } from './table-steps.js';
import { planRemoval, readInstalledSets } from './trigger-steps.js';
import { planWithdrawal } from './withdrawal.js';

/**
 * Removes the lookups, watches and refreshes of the config's `name`, in use or not. Schema `mcd` goes with the last
 * owner's, unless an object of the user's depends on it; then this fails, and changes nothing.
 */
export function uninstall(config: Config, options: InstallOptions = {}): Promise<Step[]> {
  const postgres = requirePostgres(config);
  return (options.dryRun ? withInstallSession : exclusively)(postgres, async (db) => {
    const rebuild = await planRebuild(db);
    if (options.dryRun && rebuild.length > 0) return rebuild;
    await applySteps(db, rebuild, postgres);
    const steps = await inReadOnlyTransaction(db, () => planUninstall(db, config, options));
    if (!options.dryRun) await applySteps(db, steps, postgres);
    return [...rebuild, ...steps];
  });
}

async function planUninstall(db: Session, config: Config, options: InstallOptions): Promise<Step[]> {
  const { force, all, owner, schema } = options;
  const isChosen = owner !== undefined || schema !== undefined;
  if (all && isChosen) throw new SetupError('--all cannot be combined with --owner or --schema');
  if (!(await isInstalled(db))) return [];
  if (all) return planRemovalOfAll(db, force);
  const edit = new CatalogueEdit(await readCatalogue(db));
  const listings = [...edit.catalogue.values()].flatMap((known) => known.listings);
  const name = owner ?? config.name ?? '';
  const home = isChosen ? schema : await ownSchema(db, listings);
  const matches = (other: Owner) => other.name === name && other.schema === (home ?? other.schema);
  if (!listings.some(matches) && (isChosen || listings.length > 0))
    throw refusal('nothing is installed under that name and schema', listings);
  if (listings.every(matches)) return planRemovalOfAll(db, force);

  await requireCurrentSchema(db);
  for (const id of [...edit.catalogue.keys()]) edit.unlist(id, matches, false);
  const tables = new Set(edit.removed.flatMap((entry) => entry.tables));
  const work = {
    entries: edit.entries,
    unlisted: edit.unlisted,
    seals: await readSeals(db),
    tables,
    ownsOldWatches: false,
    hasPast: true,
  };
  const tableSteps = (await planTables(db, work)).flatMap(({ steps, tidying = [] }) => [
    ...steps,
    ...tidying,
  ]);
  await refuseUnlessOwned(db, tableSteps);
  const { removals } = await planTargets(db, edit, false);
  return [
    ...planWithdrawal(edit),
    ...edit.steps,
    ...tableSteps,
    ...removals,
    ...(await planLinkEnd(db, edit, false)),
    ...edit.lastSteps,
  ];
}

/** PostgreSQL skips a schema of `search_path` that is gone, so a dropped tenant's URL may lead to another owner. */
async function ownSchema(db: Queryable, owners: Owner[]): Promise<string> {
  const { path, role } = await readContext(db);
  const { setting } = await queryRow<{ setting: string }>(
    db,
    `select current_setting('search_path') as setting`,
  );
  const isShared = new Set(owners.map(describeOwner)).size > 1;
  for (const [bare, quoted] of setting.matchAll(/"((?:[^"]|"")*)"|[^\s,]+/g)) {
    const written = quoted?.replaceAll('""', '"') ?? bare.toLowerCase();
    const schema = written === '$user' ? role : written;
    if (schema === path[0]) break;
    // Most roles have no schema of their own.
    if (owners.some((owner) => owner.schema === schema) || (isShared && written !== '$user'))
      throw refusal(`schema ${schema} of the search_path is gone, or this role may not use it`, owners);
  }
  return path[0] ?? '';
}

function refusal(reason: string, owners: Owner[]): SetupError {
  const names = [...new Set(owners.map(describeOwner))].join(', ') || 'none';
  return new SetupError(`${reason}; the owners are: ${names}. Use --owner NAME, --schema NAME, or --all`);
}

export const describeOwner = ({ name, schema }: Owner) => `${name || '(no name)'} in schema ${schema}`;

async function planRemovalOfAll(db: Session, force = false): Promise<Step[]> {
  if (!force) await refuseIfCalled(db);
  await refuseIfDependedOn(db);
  const removals = [...(await readInstalledSets(db)).values()].flatMap(planRemoval);
  await refuseUnlessOwned(db, removals);
  // So that readers stop trusting the cache, and no daemon puts a trigger back, even if a later step fails.
  const forgetting = await db.query<{ sql: string }>(
    `select format('delete from %s;', name) as sql from unnest(array['mcd.catalogue', 'mcd.seals']) name where to_regclass(name) is not null`,
  );
  const first = { reason: 'lookups and watches are installed', done: { what: 'stopped watching' } };
  return [
    ...forgetting.map(({ sql }) => ({ ...first, sql })),
    ...removals,
    await dropSchema(db),
    ...(await planLinkRemoval(db)),
  ];
}

/** Names each object, because CASCADE would take the user's views and defaults along. */
async function dropSchema(db: Queryable): Promise<Step> {
  const drops = await db.query<{ sql: string }>(
    `select format('drop %s %s;', o.type, string_agg(o.identity, ',\n  ' order by o.identity)) as sql
     from pg_depend d, pg_identify_object(classid, objid, objsubid) o
     where refclassid = 'pg_namespace'::regclass and refobjid = 'mcd'::regnamespace
       and o.type in ('function', 'view', 'table', 'sequence', 'type') and substring(o.identity from '^mcd[.]"?([^"(]+)') ~ $1
       -- A column's own sequence goes with its table.
       and not exists (select from pg_depend own where o.type = 'sequence' and (own.classid, own.objid) = (d.classid, d.objid) and own.refobjsubid > 0)
     group by o.type order by array_position(array['function', 'view', 'table', 'sequence', 'type'], o.type)`,
    [migratedNames()],
  );
  const { rows } = await queryRow<{ rows: string }>(db, 'select count(*) as rows from mcd.backlog');
  return {
    reason: `schema mcd is installed${rows === '0' ? '' : `, and ${rows} undelivered rows go with it`}`,
    done: { what: `removed schema mcd${rows === '0' ? '' : `, with ${rows} undelivered rows`}` },
    sql: [...drops.map(({ sql }) => sql), 'drop schema mcd;'].join('\n'),
  };
}
