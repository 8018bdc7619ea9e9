// What a reader must pass over, because a seal is broken or what is installed is not what the reader has.
import { createHash } from 'node:crypto';
import type { ReaderPlan } from '../../../src/formats/reader-plan.js';
import type { Doubt, Reader } from '../../../src/trust/audit.js';
import type { AuditRecords } from '../formats/audit-records.js';
import type { Context } from '../formats/catalogue.js';
import { ownersOf, rowsSubject, tableSubject, versionSubject } from '../formats/seal-names.js';
import type { Installed, Version } from './installed.js';
import type { Meanings } from './meanings.js';
import {
  INSTALL,
  INSTALL_OR_RELOAD,
  judgeWatches,
  NOT_INSTALLED,
  type WatchedTables,
} from './watch-doubts.js';

const EDITED = {
  reason: 'its query, or the keys that it owns, are not as they were installed',
  remedy: INSTALL_OR_RELOAD,
};
const AWAITING = {
  reason: 'a transaction that began before it was installed is still writing to one of its tables',
  remedy: 'wait for that transaction, or end it',
  passing: true,
};
const UNCHECKED = {
  reason: 'it has not been checked since the schema last changed',
  remedy: 'the active daemon checks it by itself; if this lasts, run "mcdbridge install"',
  passing: true,
};
const OLD_LEADER = {
  reason: 'the active daemon is of an earlier release, and does not clear it',
  remedy: 'run a daemon of this release',
};

type Cause = Omit<Doubt, 'subject'> & { subject?: string };

export interface Judgement {
  doubts: Doubt[];
  plans: Record<string, ReaderPlan>;
  /** The ids of the catalogue's entries that the reader relies on. */
  used: string[];
}

/** What the names in a reader's config stand for, as far as that is known. */
export interface Names {
  meanings?: Meanings;
  watchedTables?: WatchedTables;
}

/** `serversEpoch` goes into each plan's. */
export function judgeInstalled(
  installed: Installed,
  records: AuditRecords,
  reader: Reader,
  { meanings, watchedTables }: Names,
  serversEpoch: string,
): Judgement {
  const { causes } = records;
  const judgement: Judgement = { ...judgeWatches(installed, records, reader, watchedTables), plans: {} };

  function uncheckedCause(version: Version | undefined): Cause | undefined {
    const signature = version && records.unchecked[installed.sealOf(version)?.epoch ?? ''];
    if (!signature) return undefined;
    const own = meanings?.checked.get(version.id);
    if (own?.signature !== signature) return UNCHECKED;
    return own.cause === undefined ? undefined : { reason: own.cause, remedy: INSTALL };
  }

  function causeOf(version: Version): Cause | undefined {
    const { id, tables } = version;
    for (const table of tables) {
      if (!installed.seals.has(rowsSubject(table))) return NOT_INSTALLED;
      const reason = causes[rowsSubject(table)];
      if (reason) return { subject: tableSubject(table), reason, remedy: INSTALL };
    }
    const reason = causes[versionSubject(id)];
    if (reason) return { reason, remedy: INSTALL };
    if (!installed.seals.has(versionSubject(id))) return NOT_INSTALLED;
    return (
      uncheckedCause(version) ??
      (records.awaiting.includes(id) ? AWAITING : records.oldLeader ? OLD_LEADER : undefined)
    );
  }

  for (const [subject, { lookup, definition }] of ownersOf(reader.lookups)) {
    const ours = meanings?.versions.get(subject) ?? [];
    const otherMeaning = (theirs: Version | undefined) =>
      theirs && meanings && describeDifference(meanings.context, theirs);
    let cause: Cause | undefined;
    if (lookup.watch) {
      const version = ours.find((candidate) => !causeOf(candidate)) ?? ours[0];
      cause = version
        ? causeOf(version)
        : (otherMeaning(installed.versionsOf(subject, definition)[0]) ?? NOT_INSTALLED);
      if (version?.auto) {
        const epoch = digest(
          installed.seals.get(versionSubject(version.id))?.epoch +
            serversEpoch +
            (meanings?.policies.get(subject) ?? ''),
        );
        judgement.plans[lookup.key] = { ...version.auto.plan, id: version.id, epoch };
        judgement.used.push(version.id);
      }
    } else {
      const [sealedDefinition = definition, sealedId = ''] = installed.seals.get(subject)?.definitions ?? [];
      const isOurs = ours.some(({ id }) => id === sealedId);
      if (sealedDefinition !== definition) cause = EDITED;
      else if (causes[subject]) cause = { reason: causes[subject], remedy: INSTALL };
      else cause = (isOurs ? uncheckedCause : otherMeaning)(installed.lookup(sealedId));
      if (isOurs) judgement.used.push(sealedId);
    }
    if (cause) judgement.doubts.push({ subject: `lookup ${lookup.key}`, patterns: [lookup.key], ...cause });
  }
  return { ...judgement, doubts: merged(judgement.doubts) };
}

const digest = (text: string) => createHash('md5').update(text).digest('base64url').slice(0, 12);

function describeDifference(ours: Context, { context: theirs, guarded, role }: Version): Cause {
  const filtered = guarded.find((table) => ours.policies[table]?.join() !== theirs.policies[table]?.join());
  return filtered
    ? {
        reason: `row security shows this role other rows of ${filtered} than it shows ${role}, who installed it`,
        remedy: 'read through a role that sees the same rows, or through a view that filters them by the key',
      }
    : {
        reason: `its query means something else under this search_path (${ours.path.join(', ')}) than it did when installed (${theirs.path.join(', ')})`,
        remedy:
          'run "mcdbridge install" with this search_path. Two meanings of one key can both be cached only with "watch: auto"',
      };
}

/** One table's seal may concern many lookups. */
function merged(doubts: Doubt[]): Doubt[] {
  const byCause = new Map<string, Doubt>();
  for (const doubt of doubts) {
    const known = byCause.get(doubt.subject + doubt.reason);
    byCause.set(doubt.subject + doubt.reason, {
      ...doubt,
      patterns: [...(known?.patterns ?? []), ...(doubt.patterns ?? [])],
    });
  }
  return [...byCause.values()];
}
