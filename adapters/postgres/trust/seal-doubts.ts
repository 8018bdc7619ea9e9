import { createHash } from 'node:crypto';
import type { ReaderPlan } from '../../../src/formats/reader-plan.js';
import type { Doubt, Reader } from '../../../src/trust/audit.js';
import type { SealRecord } from '../formats/audit-records.js';
import { isTableSubject, ownersOf, watchDefinition } from '../formats/seal-names.js';

const INSTALL = 'run "mcdbridge install", after correcting the config if it names what has changed';
const INSTALL_OR_RELOAD = 'run "mcdbridge install" with the new config, and reload whatever has the old one';

/** What a reader must pass over, because a seal is broken or was made for another config than the reader's. */
export function doubtsAboutSeals(
  seals: SealRecord[],
  causes: Record<string, string>,
  { lookups, watch = [] }: Reader,
): Doubt[] {
  const doubts: Doubt[] = [];
  const tables = seals.filter(({ subject }) => isTableSubject(subject));
  for (const { subject, patterns } of tables) {
    const reason = causes[subject];
    if (reason) doubts.push({ subject, reason, remedy: INSTALL, patterns });
  }

  const installed = new Set(tables.flatMap(({ definitions }) => definitions));
  for (const entry of watch) {
    const patterns = entry.keys.filter((key) => !installed.has(watchDefinition(entry, key)));
    const reason = 'its triggers were not installed for this config';
    if (patterns.length > 0)
      doubts.push({ subject: `table ${entry.table}`, reason, remedy: INSTALL_OR_RELOAD, patterns });
  }

  const bySubject = new Map(seals.map((seal) => [seal.subject, seal]));
  for (const [sealed, { lookup, definition }] of ownersOf(lookups)) {
    const seal = bySubject.get(sealed);
    const about = { subject: `lookup ${lookup.key}`, patterns: [lookup.key] };
    if (seal && seal.definitions[0] !== definition)
      doubts.push({
        ...about,
        reason: 'its query, or the keys that it owns, are not as they were installed',
        remedy: INSTALL_OR_RELOAD,
      });
    else if (lookup.watch && !seal?.plan)
      doubts.push({ ...about, reason: 'its triggers are not installed', remedy: INSTALL });
    else if (causes[sealed]) doubts.push({ ...about, reason: causes[sealed], remedy: INSTALL });
  }
  return doubts;
}

/** For each lookup with `watch: auto` that was installed as the reader has it. */
export function plansFor(
  seals: SealRecord[],
  { lookups }: Reader,
  serversEpoch: string,
): Record<string, ReaderPlan> {
  const bySubject = new Map(seals.map((seal) => [seal.subject, seal]));
  const plans = [...ownersOf(lookups)].flatMap(([subject, { lookup, definition }]) => {
    const seal = bySubject.get(subject);
    if (!seal?.plan || seal.definitions[0] !== definition) return [];
    return [
      [
        lookup.key,
        {
          ...seal.plan,
          epoch: createHash('md5')
            .update(seal.epoch + serversEpoch)
            .digest('base64url')
            .slice(0, 12),
        },
      ],
    ];
  });
  return Object.fromEntries(plans);
}
