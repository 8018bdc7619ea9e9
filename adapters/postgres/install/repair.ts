// Makes the database match its own catalogue again after a migration, and removes what nobody lists or uses any longer.
// It restores only what `install` was asked for, and leaves alone what somebody has turned off.
import { messageOf, SetupError } from '../../../src/common/errors.js';
import type { PostgresConfig } from '../../../src/config/schema.js';
import { type Derived, Deriver } from '../analysis/derive.js';
import { tablesWithOldLookups } from '../compat/old-lookups.js';
import { isBadQuery } from '../connection/faults.js';
import type { Session } from '../connection/session.js';
import { inReadOnlyTransaction } from '../connection/transactions.js';
import { type CatalogueEntry, type LookupEntry, ofKind } from '../formats/catalogue.js';
import { textArray } from '../formats/literals.js';
import { sourceDefinition } from '../formats/refresh-keys.js';
import { lookupSubject, rowsSubject, tableSubject, versionSubject } from '../formats/seal-names.js';
import { applySteps, exclusively, withInstallSession } from './apply.js';
import { CatalogueEdit, readCatalogue } from './catalogue-steps.js';
import { settle } from './install.js';
import { planAutoSeal, planEndOfPlainValues, planPlainSeal } from './lookup-steps.js';
import { readSeals, type Seals, watchedTables } from './seals.js';
import type { Step } from './step.js';
import { planTables } from './table-steps.js';
import { readUntidyTags, tagOf } from './trigger-steps.js';
import { planWithdrawal } from './withdrawal.js';

/** Nobody has asked for this, so a writer must hardly notice it. A busy table is tried again. */
const MAX_LOCK_WAIT_MS = 200;

export interface RepairOutcome {
  /** The reasons for the steps that were taken. */
  mended: string[];
  /** `passing` if trying again may do. */
  left: { subject: string; reason: string; passing: boolean }[];
}

export async function repair(postgres: PostgresConfig, signal: AbortSignal): Promise<RepairOutcome> {
  const outcome: RepairOutcome = { mended: [], left: [] };
  const isNeeded = await withInstallSession(postgres, async (db) => {
    const { edit, tables, lookups } = await survey(db);
    if (edit.steps.length + tables.size + lookups.length === 0) return false;
    if ((await db.query(`select where has_table_privilege('mcd.catalogue', 'update')`)).length > 0)
      return true;
    const reason = 'this role does not own it; run "mcdbridge install" as the role that does';
    outcome.left.push({ subject: 'schema mcd', reason, passing: false });
    return false;
  });
  if (isNeeded) await exclusively(postgres, (db) => new Repair(db, postgres, outcome).run(), signal);
  return outcome;
}

/** What there is to do, as far as the seals show. */
async function survey(db: Session) {
  const edit = new CatalogueEdit(await readCatalogue(db));
  for (const [id, { listings, mayBeInUse }] of [...edit.catalogue])
    if (!mayBeInUse && !listings.some(({ listed }) => listed)) edit.unlist(id, () => true, false);
  const seals = await readSeals(db);
  const lookups = ofKind(edit.entries, 'lookup').filter(({ id, key, auto }) => {
    const seal = seals.get(auto ? versionSubject(id) : lookupSubject(key));
    return auto ? seal?.cause !== null : seal?.definitions[1] === id && seal.cause !== null;
  });
  const outdated = await tablesWithOldLookups(db);
  const untidy = await readUntidyTags(db);
  const unwatched = edit.entries.flatMap((entry) =>
    entry.tables.filter(
      (table) =>
        !isWatchedFor(entry, table, seals) ||
        outdated.includes(table) ||
        untidy.has(tagOf(entry.kind === 'lookup' ? 'rows' : 'watch', table)),
    ),
  );
  return {
    edit,
    seals,
    lookups,
    tables: new Set([...unwatched, ...edit.removed.flatMap((entry) => entry.tables)]),
  };
}

function isWatchedFor(entry: CatalogueEntry, table: string, seals: Seals): boolean {
  const seal = seals.get(entry.kind === 'lookup' ? rowsSubject(table) : tableSubject(table));
  const needed =
    entry.kind === 'watch'
      ? entry.definitions
      : entry.kind === 'refresh'
        ? [sourceDefinition(entry.written.source.id)]
        : [];
  return seal?.cause === null && needed.every((definition) => seal.definitions.includes(definition));
}

class Repair {
  constructor(
    readonly db: Session,
    readonly postgres: PostgresConfig,
    readonly outcome: RepairOutcome,
  ) {}

  async run(): Promise<void> {
    const { db } = this;
    const { edit, seals, lookups, tables } = await survey(db);
    const withdrawal = planWithdrawal(edit);
    const derived: Derived[] = [];
    for (const entry of lookups) {
      const now = await this.#deriveAgain(entry);
      if (!now) continue;
      derived.push(now);
      replace(edit, entry, now.entry);
      for (const table of [...entry.tables, ...now.entry.tables]) tables.add(table);
    }
    if (!(await this.#apply('the catalogue', [...withdrawal, ...edit.steps]))) return;

    const unwatched = new Set<string>();
    const { entries, unlisted } = edit;
    const work = { entries, unlisted, seals, tables, ownsOldWatches: false, hasPast: true };
    const plans = await planTables(db, work);
    for (const { name, steps, needsOperator, unfit } of plans) {
      const reason = needsOperator ?? unfit;
      if (reason) this.outcome.left.push({ subject: name, reason, passing: false });
      if (needsOperator || !(await this.#apply(name, steps))) unwatched.add(name);
    }

    const watched = await watchedTables(db, edit.entries);
    for (const each of derived) {
      const { id, key, definition, auto, tables: read } = each.entry;
      if (read.some((table) => unwatched.has(table))) continue;
      const steps = auto
        ? planAutoSeal(each, seals, edit.rewritten.has(id))
        : planPlainSeal({ key, definition, derived: each }, seals, watched);
      await this.#apply(`lookup ${key}`, steps);
    }
    await this.#apply('the catalogue', planEndOfPlainValues(edit.entries, seals, true));
    await settle(db);
    for (const { name, tidying = [] } of plans)
      if (!unwatched.has(name)) await this.#apply(`the triggers on a former part of ${name}`, tidying);
  }

  async #deriveAgain(entry: LookupEntry): Promise<Derived | undefined> {
    const { db } = this;
    try {
      const now = await inReadOnlyTransaction(db, async () => {
        await db.query(`set local lock_timeout = ${MAX_LOCK_WAIT_MS}`);
        const deriver = new Deriver(db);
        await deriver.adopt(entry.context);
        return deriver.derive(entry.written, entry.definition);
      });
      const isFiltered = [entry, now.entry].some(({ context }) => Object.keys(context.policies).length > 0);
      if (now.entry.role !== entry.role && isFiltered)
        throw new SetupError(
          `row security applies to it, and it was installed by another role, ${entry.role}`,
        );
      const unlisted = now.entry.unwatched?.find((table) => !entry.unwatched?.includes(table));
      if (unlisted)
        throw new SetupError(
          `a function that it calls has come to read ${unlisted}; add that to "reads", and run install`,
        );
      return { ...now, entry: { ...now.entry, role: entry.role } };
    } catch (error) {
      this.outcome.left.push({
        subject: `lookup ${entry.key}`,
        reason: messageOf(error),
        passing: !isBadQuery(error),
      });
      return undefined;
    }
  }

  async #apply(subject: string, steps: Step[]): Promise<boolean> {
    try {
      await applySteps(this.db, steps, this.postgres, MAX_LOCK_WAIT_MS);
      this.outcome.mended.push(...new Set(steps.map(({ reason }) => reason)));
      return true;
    } catch (error) {
      if (!(error instanceof SetupError)) throw error;
      this.outcome.left.push({
        subject,
        reason: messageOf(error.cause ?? error),
        passing: !isBadQuery(error.cause),
      });
      return false;
    }
  }
}

/** A lookup that has come to mean something else is a new version, with the owners and the readers of the old one. */
function replace(edit: CatalogueEdit, old: LookupEntry, next: LookupEntry): void {
  const { listings = [], mayBeInUse } = edit.catalogue.get(old.id) ?? {};
  const isListed = (name: string, schema: string) =>
    edit.catalogue
      .get(next.id)
      ?.listings.some((other) => other.listed && other.name === name && other.schema === schema) ?? false;
  for (const listing of listings)
    edit.list(next, { ...listing, listed: listing.listed || isListed(listing.name, listing.schema) });
  if (next.id === old.id) return;
  edit.unlist(old.id, () => true, false);
  if (mayBeInUse)
    edit.steps.push({
      reason: `lookup ${next.key} is in use`,
      sql: `select mcd.keep(${textArray([next.id])});`,
    });
}
