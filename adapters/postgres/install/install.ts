import { SetupError } from '../../../src/common/errors.js';
import { pollUntil } from '../../../src/common/poll.js';
import type { Config, PostgresConfig } from '../../../src/config/schema.js';
import { readContext } from '../analysis/context.js';
import { refuseIfOldDaemonRuns } from '../compat/first-release.js';
import type { Session } from '../connection/session.js';
import { inReadOnlyTransaction } from '../connection/transactions.js';
import { ofKind } from '../formats/catalogue.js';
import { Rechecker } from '../trust/recheck.js';
import { applySteps, exclusively, Overtaken, withInstallSession } from './apply.js';
import { CatalogueEdit, isOwner, readCatalogue } from './catalogue-steps.js';
import { entriesOf } from './config-entries.js';
import { refuseIfPublished, refuseUnlessOwned } from './hazards.js';
import { planLink, planLinkEnd } from './link-steps.js';
import { planAutoSeal, planEndOfPlainValues, planPlainSeal } from './lookup-steps.js';
import { isInstalled, pendingMigrations } from './migrations.js';
import { CATCHING_UP, planRebuild } from './rebuild.js';
import { planTargets } from './refresh-steps.js';
import { guarded } from './script.js';
import { readSeals, watchedTables } from './seals.js';
import type { Step } from './step.js';
import { planTables } from './table-steps.js';
import { planWithdrawal } from './withdrawal.js';

const ATTEMPTS = 3;
/** Most transactions are over by then, and a new lookup is cached as soon as `install` returns. */
const WRITERS_WAIT_MS = 500;

/** For `install` and `uninstall`. */
export interface InstallOptions {
  /** Works out the steps and changes nothing. */
  dryRun?: boolean;
  /** Installs in spite of a publication of all tables, or uninstalls in spite of functions that call ours. */
  force?: boolean;
  /** For `install`. If given, a lookup, watch or refresh that does not fit the database is left out, and this is told why. */
  onInvalid?(error: Error): void;
  /** For `install`, in a process that goes on to use the config. No other install can then remove any of it in between. */
  inUse?: boolean;
  /** For `uninstall`: the name whose lookups, watches and refreshes go. Defaults to the config's. */
  owner?: string;
  /** For `uninstall`: the schema of the owner, even if it has been dropped. Defaults to the first of `search_path`, or with `owner` to any. */
  schema?: string;
  /** For `uninstall`: removes those of every owner. */
  all?: boolean;
}

export function requirePostgres({ postgres }: Pick<Config, 'postgres'>): PostgresConfig {
  if (!postgres) throw new SetupError('the config has no postgres.url');
  return postgres;
}

/**
 * Creates or upgrades schema `mcd`, and makes the lookups, watches and refreshes of the config's `name` match the
 * config. What a running process still uses is kept. Returns the steps. If one fails, those before it stay done.
 *
 * @example
 * const steps = await install(await loadConfig('mcdbridge.yaml'));
 * for (const step of steps) console.log(step.reason);
 */
export async function install(config: Config, options: InstallOptions = {}): Promise<Step[]> {
  const postgres = requirePostgres(config);
  const plan = (db: Session) => inReadOnlyTransaction(db, () => planInstall(db, config, options));
  if (options.dryRun)
    return withInstallSession(postgres, async (db) => {
      const rebuild = await planRebuild(db);
      return rebuild.length > 0 ? rebuild : (await plan(db)).steps;
    });
  return exclusively(postgres, async (db) => {
    const rebuild = await planRebuild(db);
    await applySteps(db, rebuild, postgres);
    for (let attempt = 1; ; attempt++) {
      const { steps, ids } = await plan(db);
      if (rebuild.length > 0) steps.push(CATCHING_UP);
      try {
        await applySteps(db, steps, postgres);
      } catch (error) {
        if (error instanceof Overtaken && attempt < ATTEMPTS) continue;
        throw error;
      }
      if (options.inUse) await db.query('select mcd.keep($1)', [ids]);
      await settle(db);
      return [...rebuild, ...steps];
    }
  });
}

/** What the active invalidator would do next for new seals, so that readers can trust them at once. */
export async function settle(db: Session): Promise<void> {
  await db.query('select mcd.inspect_seals()');
  await new Rechecker(db).run();
  const haveEnded = async () => (await db.query('select where mcd.end_waits() = 0')).length > 0;
  if (!(await haveEnded())) await pollUntil(haveEnded, performance.now() + WRITERS_WAIT_MS);
}

async function planInstall(
  db: Session,
  config: Config,
  options: InstallOptions,
): Promise<{ steps: Step[]; ids: string[] }> {
  await db.query(`set local lock_timeout = ${requirePostgres(config).lockTimeoutMs}; set local jit = off`);
  const hasPast = await isInstalled(db);
  if (!options.force && !hasPast) await refuseIfPublished(db);
  const migrations = await pendingMigrations(db);
  const refuse = (error: Error) => {
    throw error;
  };
  const { entries, lookups } = await entriesOf(db, config, options.onInvalid ?? refuse);
  const ids = entries.map(({ id }) => id);

  const owner = { name: config.name ?? '', schema: (await readContext(db)).path[0] ?? '' };
  const edit = new CatalogueEdit(await readCatalogue(db));
  const before = edit.entries;
  // Where a script is run, anything may be in use.
  if (options.dryRun)
    for (const known of edit.catalogue.values())
      known.mayBeInUse ||= known.listings.some(({ listed }) => listed);
  const isNew = (id: string) => !edit.catalogue.has(id);
  if (ofKind(entries, 'lookup').some(({ id, auto }) => auto && isNew(id)))
    await refuseIfOldDaemonRuns(db, 'watch: auto');
  for (const entry of entries) edit.list(entry, { ...owner, listed: true });
  for (const id of [...edit.catalogue.keys()]) if (!ids.includes(id)) edit.unlist(id, isOwner(owner), true);

  const seals = await readSeals(db);
  // An earlier release knew no owners, so what it installed is the nameless one's.
  const ownsOldWatches = config.name === undefined;
  const tables = new Set([...entries, ...edit.removed].flatMap((entry) => entry.tables));
  const work = { entries: edit.entries, unlisted: edit.unlisted, seals, tables, ownsOldWatches, hasPast };
  const tablePlans = await planTables(db, work);
  const tableSteps = tablePlans.flatMap(({ steps }) => steps);
  const tidying = tablePlans.flatMap((plan) => plan.tidying ?? []);
  await refuseUnlessOwned(db, [...tableSteps, ...tidying]);
  const targets = await planTargets(db, edit, ownsOldWatches);
  if (targets.additions.length > 0) await refuseIfOldDaemonRuns(db, 'refresh');
  const watched = await watchedTables(db, edit.entries);

  const steps = [
    ...migrations,
    ...(await planLink(db, config)),
    ...planWithdrawal(edit),
    ...edit.steps,
    ...targets.additions,
    ...tableSteps,
    ...lookups.flatMap(({ lookup, definition, derived }) =>
      derived?.entry.auto
        ? planAutoSeal(derived, seals, edit.rewritten.has(derived.entry.id))
        : planPlainSeal({ key: lookup.key, definition, derived }, seals, watched),
    ),
    ...planEndOfPlainValues(edit.entries, seals, hasPast),
    // Only now, so that new targets have taken on the work of the ones that they replace.
    ...targets.removals,
    ...(await planLinkEnd(db, edit, ownsOldWatches)),
    ...edit.lastSteps,
    ...tidying,
  ];
  const recorded = ofKind([...entries, ...edit.removed], 'lookup').flatMap((entry) => entry.tables);
  return { steps: options.dryRun ? guarded(steps, before, [...new Set(recorded)]) : steps, ids };
}
