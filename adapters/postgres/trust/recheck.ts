// A lookup is sealed by what its query means. Whenever the catalog has changed around it, it is analysed again, and
// its seal holds only if that gives the same.
import { isDeepStrictEqual } from 'node:util';
import { messageOf } from '../../../src/common/errors.js';
import { readContext } from '../analysis/context.js';
import { type Derived, Deriver } from '../analysis/derive.js';
import { isBadQuery, isFault } from '../connection/faults.js';
import { queryRow, type Session } from '../connection/session.js';
import { inReadOnlyTransaction } from '../connection/transactions.js';
import type { Definitions, LookupEntry } from '../formats/catalogue.js';

/** Parsing waits for a table that a migration has locked, and others should not wait behind it. */
export const PARSE_LOCK_TIMEOUT = 'set local lock_timeout = 100';

type Digests = Definitions['digests'];

/** Undefined if the lookup is as it was sealed. A definition that has been added, such as an enum's label, changes no answer. */
export function whatHasChanged(
  sealed: { id: string; digests: Digests | null },
  now: Derived,
): string | undefined {
  const { digests } = now.definitions;
  const [changed] =
    Object.entries(sealed.digests ?? {}).find(([name, digest]) => digests[name] !== digest) ?? [];
  if (changed)
    return changed in digests
      ? `${changed} has been redefined`
      : `${changed} is gone, or no longer what the query reads`;
  return sealed.id === now.entry.id
    ? undefined
    : `a name in the query of ${now.entry.key} has come to mean something else`;
}

export const describeFailure = (error: unknown) => `its query is no longer accepted: ${messageOf(error)}`;

const UNCHECKED = `
  with now as materialized (select mcd.catalog_versions() as versions)
  select versions, array(
    select json_build_object('subject', subject, 'epoch', epoch, 'digests', digests, 'entry', c.entry)
    from mcd.seals s join mcd.catalogue c on c.id = s.entry
    where broken is null and checked is distinct from mcd.signature(uses, versions) order by serial) as seals
  from now`;

interface Unchecked {
  subject: string;
  epoch: string;
  digests: Digests | null;
  entry: LookupEntry;
}

/** Checks for all readers. It has a role of its own, and so leaves to them what it cannot see as the installer did. */
export class Rechecker {
  /** The epochs of those seals. */
  readonly #leftToReaders = new Set<string>();

  constructor(readonly db: Session) {}

  /** Whether checking these would be of any use. */
  canCheck(epochs: string[]): boolean {
    return epochs.some((epoch) => !this.#leftToReaders.has(epoch));
  }

  /** Stops after `budgetMs`. */
  async run(budgetMs = Number.POSITIVE_INFINITY): Promise<void> {
    const { db } = this;
    const stopAt = performance.now() + budgetMs;
    // The versions are from before the analysis, so a change in between leads to another check.
    const { versions, seals } = await queryRow<{ versions: object; seals: Unchecked[] }>(db, UNCHECKED);
    const derivers = new Map<string, Deriver>();
    const results: object[] = [];
    for (const seal of seals.filter(({ epoch }) => !this.#leftToReaders.has(epoch))) {
      const path = JSON.stringify(seal.entry.context.path);
      const deriver = derivers.get(path) ?? new Deriver(db);
      derivers.set(path, deriver);
      const result = await inReadOnlyTransaction(db, () => this.#check(seal, deriver));
      if (result) results.push({ subject: seal.subject, epoch: seal.epoch, ...result });
      if (result && performance.now() > stopAt) break;
    }
    if (results.length > 0)
      await db.query('select mcd.record_checks($1, $2)', [JSON.stringify(results), versions]);
  }

  async #check({ epoch, digests, entry }: Unchecked, deriver: Deriver) {
    await this.db.query(PARSE_LOCK_TIMEOUT);
    await deriver.adopt(entry.context);
    const ours = await readContext(this.db);
    const isFiltered = entry.guarded.some(
      (table) => table in ours.policies || table in entry.context.policies,
    );
    if (ours.role !== entry.role && (isFiltered || !isDeepStrictEqual(ours.path, entry.context.path)))
      return void this.#leftToReaders.add(epoch);
    try {
      const now = await deriver.derive(entry.written, entry.definition);
      if (now.analysis.wasDenied && ours.role !== entry.role) return void this.#leftToReaders.add(epoch);
      const isKeptAlike = isDeepStrictEqual(now.entry.auto, entry.auto);
      const cause =
        whatHasChanged({ id: entry.id, digests }, now) ??
        (isKeptAlike ? null : `${entry.key} needs other rules now`);
      return { cause, ...now.definitions };
    } catch (error) {
      if (isFault(error, 'lock timeout')) return undefined;
      if (!isBadQuery(error)) throw error;
      const isOurLack = ours.role !== entry.role && /permission denied|may not use/.test(messageOf(error));
      return isOurLack ? void this.#leftToReaders.add(epoch) : { cause: describeFailure(error) };
    }
  }
}
