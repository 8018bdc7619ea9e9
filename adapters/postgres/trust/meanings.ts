// Finds the installed versions of a reader's lookups whose queries mean to it what they meant to the installer.
import type { Reader } from '../../../src/trust/audit.js';
import { isSameContext } from '../analysis/context.js';
import { Deriver } from '../analysis/derive.js';
import { isBadQuery } from '../connection/faults.js';
import { inReadOnlyTransaction } from '../connection/read-only.js';
import { withSession } from '../connection/session.js';
import type { Context } from '../formats/catalogue.js';
import { ownersOf, versionSubject } from '../formats/seal-names.js';
import type { Installed, Version } from './installed.js';

const QUERY_TIMEOUT_MS = 5000;

export interface Meanings {
  context: Context;
  /** By each lookup's subject, newest first. */
  versions: Map<string, Version[]>;
}

export class MeaningFinder {
  /** The id that each lookup had when it was last parsed, and what that was a result of. */
  readonly #parsed = new Map<string, { inputs: string; id: string | undefined }>();

  constructor(readonly url: string) {}

  /** A query is parsed only under another context than the installer's, since that writes to the server's log. */
  async find(
    lookups: Reader['lookups'],
    installed: Installed,
    context: Context,
    namesVersion: string,
  ): Promise<Meanings> {
    const versions = new Map<string, Version[]>();
    const unsure = [...ownersOf(lookups)].flatMap(([subject, { lookup, definition }]) => {
      const candidates = installed.versionsOf(subject, definition);
      const others = candidates.filter((version) => !isSameContext(context, version));
      const same = candidates.filter((version) => !others.includes(version));
      const isSealed = ({ id }: Version) =>
        lookup.watch
          ? installed.seals.has(versionSubject(id))
          : installed.seals.get(subject)?.definitions[1] === id;
      versions.set(subject, same);
      // A newer version from another context may be for the same tables after a migration.
      const newer = candidates.slice(
        0,
        same.some(isSealed)
          ? candidates.findIndex((version) => same.includes(version) && isSealed(version))
          : undefined,
      );
      if (!newer.some(isSealed)) return [];
      const epochs = candidates.map(
        ({ id }) => (installed.seals.get(versionSubject(id)) ?? installed.seals.get(subject))?.epoch,
      );
      return {
        subject,
        lookup,
        definition,
        candidates,
        inputs: JSON.stringify([context, namesVersion, epochs]),
      };
    });

    const unparsed = unsure.filter(
      ({ subject, definition, inputs }) => this.#parsed.get(subject + definition)?.inputs !== inputs,
    );
    if (unparsed.length > 0)
      await withSession(this.url, 'audit', QUERY_TIMEOUT_MS, async (db) => {
        const deriver = new Deriver(db);
        for (const { subject, lookup, definition, inputs } of unparsed) {
          // The ttl has no part in the id.
          const derived = await inReadOnlyTransaction(db, () =>
            deriver.derive({ ...lookup, ttl: 1 }, definition),
          ).catch((error) => (isBadQuery(error) ? undefined : Promise.reject(error)));
          this.#parsed.set(subject + definition, { inputs, id: derived?.entry.id });
        }
      });
    for (const { subject, definition, candidates } of unsure)
      versions.set(
        subject,
        candidates.filter(({ id }) => id === this.#parsed.get(subject + definition)?.id),
      );
    return { context, versions };
  }
}
