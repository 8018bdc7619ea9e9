import { ignore, messageOf, SetupError } from '../../../src/common/errors.js';
import type { Config, PostgresConfig } from '../../../src/config/schema.js';
import { faultOf } from '../connection/faults.js';
import { type Queryable, queryRow, type Session, sessionUrl, withSession } from '../connection/session.js';
import { LOCKS } from '../formats/locks.js';
import { refuseIfCalled, refuseIfPublished } from './hazards.js';
import { planLink, planLinkRemoval } from './link-steps.js';
import { isInstalled, migratedNames, pendingMigrations } from './migrations.js';
import type { Step } from './step.js';
import { lockStatements, takeLocks } from './table-locks.js';
import { planTriggers } from './trigger-steps.js';
import { planWatches } from './watch-steps.js';

const STATEMENT_TIMEOUT_MS = 60_000;

/** For `install` and `uninstall`. */
export interface InstallOptions {
  /** Works out the steps and changes nothing. */
  dryRun?: boolean;
  /** Installs in spite of a publication of all tables, or uninstalls in spite of functions that call ours. */
  force?: boolean;
}

export function requirePostgres({ postgres }: Pick<Config, 'postgres'>): PostgresConfig {
  if (!postgres) throw new SetupError('the config has no postgres.url');
  return postgres;
}

/**
 * Creates or upgrades schema `mcd` and makes the triggers and the link match the config, all or nothing. Returns the
 * steps.
 *
 * @example
 * const steps = await install(await loadConfig('mcdbridge.yaml'));
 * for (const step of steps) console.log(step.reason);
 */
export function install(config: Config, options: InstallOptions = {}): Promise<Step[]> {
  const plan = async (db: Session) => {
    const hasPast = await isInstalled(db);
    if (!options.force && !hasPast) await refuseIfPublished(db);
    return [
      ...(await pendingMigrations(db)),
      ...(await planWatches(db, config, hasPast)),
      ...(await planLink(db, config)),
    ];
  };
  // A migration between the plan and the locks would be sealed along with triggers that were not made for it.
  const confirm = async (db: Session) => {
    const [late] = await planWatches(db, config, true);
    if (late)
      throw new SetupError(
        `the schema changed meanwhile (${late.reason}); run install again. Nothing was changed.`,
      );
  };
  return change(requirePostgres(config), options, plan, confirm);
}

/** Removes the triggers and schema `mcd`. Fails, and changes nothing, if an object of the user's depends on them. */
export function uninstall(config: Config, options: InstallOptions = {}): Promise<Step[]> {
  return change(requirePostgres(config), options, async (db) => {
    if (!(await isInstalled(db))) return [];
    if (!options.force) await refuseIfCalled(db);
    return [...(await planTriggers(db, [])).steps, await dropSchema(db), ...(await planLinkRemoval(db))];
  });
}

/** The steps as a script for a migration tool. */
export function toScript(steps: Step[], { lockTimeoutMs }: PostgresConfig): string {
  if (steps.length === 0) return '-- Nothing to do.\n';
  const header = [
    '-- Run this in one transaction.',
    `set local lock_timeout = ${lockTimeoutMs};`,
    ...lockStatements(steps),
  ].join('\n');
  const blocks = steps.map(({ reason, sql, secret }) => {
    const comment = `-- ${reason.replace(/[\r\n]/g, ' ')}`;
    if (!secret) return `${comment}\n${sql.trim()}`;
    return `${comment}\n-- The secret is left out. Pass it as psql -v ${secret.name}=..., or put it in its place.\n${sql.replace(', $1,', `, :'${secret.name}',`)}`;
  });
  return `${[header, ...blocks].join('\n\n')}\n`;
}

/** Names each object, because CASCADE would take the user's views and defaults along. */
async function dropSchema(db: Queryable): Promise<Step> {
  const drops = await db.query<{ sql: string }>(
    `select format('drop %s %s;', o.type, string_agg(o.identity, ',\n  ' order by o.identity)) as sql
     from pg_depend d, pg_identify_object(classid, objid, objsubid) o
     where refclassid = 'pg_namespace'::regclass and refobjid = 'mcd'::regnamespace
       and o.type in ('function', 'view', 'table', 'type') and substring(o.identity from '^mcd[.]"?([^"(]+)') ~ $1
     group by o.type order by array_position(array['function', 'view', 'table', 'type'], o.type)`,
    [migratedNames()],
  );
  const { rows } = await queryRow<{ rows: string }>(db, 'select count(*) as rows from mcd.backlog');
  return {
    reason: `schema mcd is installed${rows === '0' ? '' : `, and ${rows} undelivered rows go with it`}`,
    done: { what: `removed schema mcd${rows === '0' ? '' : `, with ${rows} undelivered rows`}` },
    sql: [...drops.map(({ sql }) => sql), 'drop schema mcd;'].join('\n'),
  };
}

function change(
  postgres: PostgresConfig,
  { dryRun }: InstallOptions,
  plan: (db: Session) => Promise<Step[]>,
  confirm?: (db: Session) => Promise<void>,
): Promise<Step[]> {
  const timeoutMs = STATEMENT_TIMEOUT_MS + postgres.lockTimeoutMs;
  return withSession(sessionUrl(postgres), 'install', timeoutMs, async (db) => {
    await db.query(`begin isolation level read committed ${dryRun ? 'read only' : ''}`);
    // A second installer waits here, and then finds nothing left to do.
    if (!dryRun) await db.query(`select pg_advisory_xact_lock(${LOCKS.install})`);
    // While we wait for a table, its writers queue up behind us.
    await db.query(`set local lock_timeout = ${postgres.lockTimeoutMs}`);
    // Or else mcd.facts is planned anew for each seal, while the writers wait.
    await db.query('set local plan_cache_mode = force_generic_plan');
    const steps = await plan(db);
    if (dryRun) return steps;
    const failed = (step: Pick<Step, 'reason' | 'ifDenied'>) => (error: unknown) => {
      throw new SetupError(`${step.reason}, but ${explain(error, step, postgres)}. Nothing was changed.`);
    };
    const locking = { reason: 'the triggers have to change' };
    await takeLocks(db, sessionUrl(postgres), lockStatements(steps), postgres.lockTimeoutMs).catch(
      failed(locking),
    );
    for (const step of steps)
      await db.query(step.sql, step.secret && [step.secret.value]).catch(failed(step));
    if (steps.length > 0) await confirm?.(db);
    await db.query('commit');
    // Until somebody does this, each audit compares all that has just been sealed.
    if (confirm) await db.query('select mcd.inspect_seals()').catch(ignore);
    return steps;
  });
}

function explain(error: unknown, step: Pick<Step, 'ifDenied'>, { lockTimeoutMs }: PostgresConfig): string {
  switch (faultOf(error)) {
    case 'lock timeout':
      return `a lock was not free within ${lockTimeoutMs} ms; try again, or raise postgres.lockTimeoutMs`;
    case 'denied':
      return `${messageOf(error)}; ${step.ifDenied ?? 'the role must own the watched tables, and own schema mcd or be able to create it'}`;
    case 'depended on':
      return `${(error as { detail?: string }).detail ?? messageOf(error)}; move or drop that first`;
    default:
      return messageOf(error);
  }
}
