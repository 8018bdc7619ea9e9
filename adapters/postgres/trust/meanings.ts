// Finds the installed versions of a reader's lookups whose queries mean to it what they meant to the installer.
import type { Reader } from '../../../src/trust/audit.js';
import { isSameContext } from '../analysis/context.js';
import { type Derived, Deriver } from '../analysis/derive.js';
import { isBadQuery, isFault } from '../connection/faults.js';
import { withSession } from '../connection/session.js';
import { inReadOnlyTransaction } from '../connection/transactions.js';
import type { AuditRecords } from '../formats/audit-records.js';
import type { Context } from '../formats/catalogue.js';
import { digest, ownersOf } from '../formats/seal-names.js';
import type { Installed, Version } from './installed.js';
import { describeFailure, PARSE_LOCK_TIMEOUT, whatHasChanged } from './recheck.js';

const QUERY_TIMEOUT_MS = 5000;

export interface Meanings {
  context: Context;
  /** By each lookup's subject, newest first. */
  versions: Map<string, Version[]>;
  /** By their ids, the versions that no daemon had checked since the catalog changed, with what the reader found. */
  checked: Map<string, { signature: string; cause: string | undefined }>;
  /** By subject, what the reader's own row security adds to a version that was installed without it. */
  policies: Map<string, string>;
  /** False if a table was locked. */
  complete: boolean;
}

export class MeaningFinder {
  /** What each lookup came to when it was last parsed, and what that was a result of. */
  readonly #parsed = new Map<string, { inputs: string; outcome: Derived | string }>();

  constructor(readonly url: string) {}

  /** Parsing writes to the server's log. So it is done only under another context than the installer's, or in a daemon's place. */
  async find(
    lookups: Reader['lookups'],
    installed: Installed,
    context: Context,
    records: AuditRecords,
  ): Promise<Meanings> {
    const meanings: Meanings = {
      context,
      versions: new Map(),
      checked: new Map(),
      policies: new Map(),
      complete: true,
    };
    const signatureOf = (version: Version) => records.unchecked[installed.sealOf(version)?.epoch ?? ''];

    const unsure = [...ownersOf(lookups)].flatMap(([subject, { lookup, definition }]) => {
      const candidates = installed.versionsOf(subject, definition);
      const same = candidates.filter((version) => isSameContext(context, version));
      meanings.versions.set(subject, same);
      // A newer version from another context may be for the same tables, after a migration.
      const newest = candidates.find((version) => installed.sealOf(version));
      const own = same.find(
        (version) => installed.sealOf(version) && !records.causes[installed.sealOf(version)?.subject ?? ''],
      );
      const isKnown = own ? !same.some(signatureOf) : !newest || same.includes(newest);
      if (isKnown) return [];
      const states = candidates.map((version) => [installed.sealOf(version)?.epoch, signatureOf(version)]);
      const inputs = JSON.stringify([context, records.namesVersion, states]);
      return { name: subject + definition, subject, lookup, definition, candidates, inputs };
    });

    const unparsed = unsure.filter(({ name, inputs }) => this.#parsed.get(name)?.inputs !== inputs);
    if (unparsed.length > 0)
      await withSession(this.url, 'audit', QUERY_TIMEOUT_MS, async (db) => {
        const deriver = new Deriver(db);
        for (const { name, lookup, definition, inputs } of unparsed) {
          this.#parsed.delete(name);
          const outcome = await inReadOnlyTransaction(db, async () => {
            await db.query(PARSE_LOCK_TIMEOUT);
            // The ttl has no part in the meaning.
            return deriver.derive({ ...lookup, ttl: 1 }, definition);
          }).catch((error) =>
            isBadQuery(error)
              ? describeFailure(error)
              : isFault(error, 'lock timeout')
                ? undefined
                : Promise.reject(error),
          );
          if (outcome) this.#parsed.set(name, { inputs, outcome });
          else meanings.complete = false;
        }
      });

    for (const { name, subject, candidates, lookup } of unsure) {
      const outcome = this.#parsed.get(name)?.outcome;
      if (outcome === undefined) continue;
      const matching = candidates.filter(({ id }) => typeof outcome !== 'string' && id === outcome.entry.id);
      const unfiltered =
        lookup.settings && matching.length === 0 && typeof outcome !== 'string'
          ? candidates.find((version) => coversFiltered(version, outcome))
          : undefined;
      if (unfiltered && typeof outcome !== 'string') {
        meanings.versions.set(subject, [unfiltered]);
        meanings.policies.set(
          subject,
          digest(outcome.entry.id, Object.entries(outcome.definitions.digests).sort()),
        );
        continue;
      }
      const versions = matching.length > 0 ? matching : (meanings.versions.get(subject) ?? []);
      meanings.versions.set(subject, versions);
      for (const version of versions) {
        const [signature, digests = null] = [signatureOf(version), installed.sealOf(version)?.digests];
        const cause =
          typeof outcome === 'string' ? outcome : whatHasChanged({ id: version.id, digests }, outcome);
        if (signature && (digests || cause)) meanings.checked.set(version.id, { signature, cause });
      }
    }
    return meanings;
  }
}

/** The owner, who installs, is as a rule exempt from row security. Its rules also serve a reader whose policies read no other rows. */
function coversFiltered({ context, auto }: Version, { entry, analysis }: Derived): boolean {
  return (
    Object.keys(context.policies).length === 0 &&
    context.path.join() === entry.context.path.join() &&
    auto?.mentions ===
      analysis.paths
        .map(({ scan }) => scan.relation.name)
        .sort()
        .join() &&
    auto.plan.readsClock === analysis.readsClock
  );
}
