import type { Queryable } from '../connection/session.js';
import { describeEntry, type Owner, readCatalogue } from './catalogue-steps.js';

export interface OwnerStatus extends Owner {
  /** What its last `install` asked for. */
  listed: string[];
  /** What has left its config, and stays for as long as a process uses it. */
  kept: string[];
}

/** Sorted by name and schema. */
export async function readOwners(db: Queryable): Promise<OwnerStatus[]> {
  const owners = new Map<string, OwnerStatus>();
  for (const { entry, listings } of (await readCatalogue(db)).values())
    for (const { name, schema, listed } of listings) {
      const key = `${name} ${schema}`;
      const owner = owners.get(key) ?? { name, schema, listed: [], kept: [] };
      owner[listed ? 'listed' : 'kept'].push(describeEntry(entry));
      owners.set(key, owner);
    }
  return [...owners].sort(([a], [b]) => (a < b ? -1 : 1)).map(([, owner]) => owner);
}
