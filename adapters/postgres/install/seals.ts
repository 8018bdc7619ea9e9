// What the steps that seal tables and lookups have in common.

import { describeTable } from '../analysis/tables.js';
import { ignoring } from '../connection/faults.js';
import type { Queryable } from '../connection/session.js';
import { type CatalogueEntry, type Definitions, ofKind } from '../formats/catalogue.js';
import { literal, textArray } from '../formats/literals.js';
import { RETIRE } from '../formats/rules.js';
import { distrustCall } from '../trust/distrust.js';

export interface Seal {
  definitions: string[];
  /** What has broken it, if anything. */
  cause: string | null;
  objects: string[];
  /** For a lookup that has been checked. */
  digests: Definitions['digests'] | null;
}

/** By their subjects. */
export type Seals = Map<string, Seal>;

export async function readSeals(db: Queryable): Promise<Seals> {
  if ((await db.query(`select where to_regclass('mcd.seals') is not null`)).length === 0) return new Map();
  const rows = await db.query<Seal & { subject: string }>(
    `select subject, definitions, cause, to_jsonb(s) -> 'digests' as digests,
            array(select distinct object from mcd.sealed_facts where subject = s.subject) as objects
     from mcd.seals s left join mcd.broken_seals() using (subject)`,
  );
  return new Map(rows.map((row) => [row.subject, row]));
}

/** The tables that have a hand-written watch, with their partitions and children. */
export async function watchedTables(db: Queryable, entries: CatalogueEntry[]): Promise<string[]> {
  const watched: string[] = [];
  for (const name of new Set(ofKind(entries, 'watch').flatMap(({ tables }) => tables)))
    watched.push(name, ...((await describeTable(db, name).catch(ignoring('setup')))?.descendants ?? []));
  return watched;
}

/** For each table or view, the topics of mcd.facts to record. */
export type Topics = Record<string, string[]>;

export function sealing(subject: string, patterns: string[], definitions: string[], topics: Topics): string {
  return `select mcd.seal(${literal(subject)}, ${textArray(patterns)}, ${textArray(definitions)},\n  ${literal(JSON.stringify(topics))});`;
}

export function sweeping(reason: string, patterns: string[], settleMs: number): string {
  return `select ${distrustCall({ scope: 'patterns', patterns, settleMs }, reason)};`;
}

export const unsealing = (subject: string) => `delete from mcd.seals where subject = ${literal(subject)};`;

/** For lookups that get a new epoch, which readers hear of only with their next audit. */
export function retiring(ids: string[]): string {
  return `insert into mcd.outbox (key) select convert_to(key, 'UTF8') from unnest(${textArray(ids.map((id) => RETIRE + id))}) key;`;
}
